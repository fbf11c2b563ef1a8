"""Looks in the numbered models' own tables, for numbers that the fence has never seen."""

from collections.abc import Callable, Iterator
from datetime import date
from typing import Any

from django.apps import apps
from django.core.exceptions import FieldDoesNotExist, ObjectDoesNotExist, ValidationError
from django.db import connections, models

from sequencer.api.documents import GLOBAL_TENANT
from sequencer.django.sources import Sources, is_known
from sequencer.inputs import check_identifier
from sequencer.orm.claims.fence import OwnRows

# Where a function gives the tenant, SQL cannot pick the tenant's rows. Only so many are then read.
MAX_ROWS_OF_ANY_TENANT = 10_000
#: What a field's options may raise for an old or unfinished row, as when a column is empty.
UNREADABLE = (
    AttributeError,
    LookupError,
    TypeError,
    ValueError,
    ObjectDoesNotExist,
    ValidationError,
)


def numbered_fields() -> list[Any]:
    return [
        field
        for model in apps.get_models()
        for field in model._meta.local_concrete_fields
        if isinstance(getattr(field, "sources", None), Sources)
    ]


def unique_with(field: Any) -> list[str] | None:
    """The other columns of the smallest unique constraint on the number, or None without one."""
    if field.unique:
        return []
    options = field.model._meta
    found = [list(names) for names in options.unique_together]
    for constraint in options.constraints:
        if isinstance(constraint, models.UniqueConstraint):
            plain = [each.name for each in constraint.expressions if type(each) is models.F]
            found.append([*constraint.fields, *plain])
    fitting = min((names for names in found if field.name in names), key=len, default=None)
    return fitting and [name for name in fitting if name != field.name]


class TenantRows(OwnRows):
    """A tenant's rows in the models that use a series. `field` is about to number `instance`."""

    def __init__(
        self, using: str, tenant: Any, series: str, field: Any = None, instance: Any = None
    ) -> None:
        self.key = field
        self._using = using
        self._tenant = check_identifier("tenant", tenant)
        self._series = series
        self._field = field
        self._instance = instance

    def dates_of(self, value: str) -> Iterator[date | None]:
        field = self._field
        if field is None or (others := unique_with(field)) is None:
            return
        of_tenant = self._tenant_filter(field)
        rows = self._rows(field).filter(of_tenant or models.Q(), **{field.name: value})
        for other in map(field.model._meta.get_field, others):
            # These let the database use the constraint's index.
            if is_known(held := vars(self._instance).get(other.attname)):
                rows = rows.filter(**{other.attname: held})
        for row in rows:
            # The filter follows the column's collation, as the constraint does.
            if of_tenant is not None or self._is_tenants(field, row):
                yield _date_of(field, row)

    def matching(
        self, prefix: str, fits: Callable[[str], bool]
    ) -> Iterator[tuple[str, date | None, str]]:
        fields = [each for each in numbered_fields() if each.series == self._series]
        tables = connections[self._using].introspection.table_names() if fields else []
        for field in fields:
            if field is not self._field and field.model._meta.db_table not in tables:
                continue
            rows = self._rows(field).filter(**{f"{field.name}__startswith": prefix})
            if (of_tenant := self._tenant_filter(field)) is None:
                rows = rows.order_by(field.name)[:MAX_ROWS_OF_ANY_TENANT]
            else:
                rows = rows.filter(of_tenant)
            for row in rows.iterator():
                value = getattr(row, field.attname)
                if fits(value) and self._is_tenants(field, row):
                    yield value, _date_of(field, row), f"{field.model._meta.label} {row.pk}"

    def _rows(self, field: Any) -> Any:
        return models.QuerySet(field.model, using=self._using).order_by()

    def _is_tenants(self, field: Any, row: Any) -> bool:
        try:
            return bool(field.sources.tenant(row) == self._tenant)
        except UNREADABLE:
            return False

    def _tenant_filter(self, field: Any) -> Any:
        """The condition that picks the tenant's rows, or None if only Python can tell them."""
        source, nothing = field.sources.by_role["tenant"], models.Q(pk__in=[])
        if source is None:
            return models.Q() if self._tenant == GLOBAL_TENANT else nothing
        if (column := column_of(field.model, source)) is None:
            return None
        names_instance = column.is_relation and source.rpartition(".")[2] != column.attname
        key = self._tenant.partition(":")[2] if names_instance else self._tenant
        if "\x00" in key and connections[self._using].vendor == "postgresql":
            return nothing  # No column there can hold that character.
        try:
            return models.Q(**{source.replace(".", "__"): column.to_python(key)})
        except ValidationError:
            return nothing


def column_of(model: Any, source: object) -> Any:
    """The column that a source such as `customer.org` names, or None if it names something else."""
    if not isinstance(source, str):
        return None
    column = None
    for name in source.split("."):
        if column is not None and (model := column.related_model) is None:
            return None
        try:
            column = model._meta.pk if name == "pk" else model._meta.get_field(name)
        except FieldDoesNotExist:
            return None
        if not column.concrete or column.many_to_many:
            return None
    return column


def _date_of(field: Any, row: Any) -> date | None:
    try:
        at: date | None = field.sources.at(row)
    except UNREADABLE:
        return None
    return at
