"""A model field that numbers its row in the transaction that saves it."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from operator import attrgetter
from typing import Any

from django.core import checks
from django.core.exceptions import FieldDoesNotExist
from django.db import connections, models, transaction

from sequencer.api.documents import GLOBAL_TENANT
from sequencer.django.database import DjangoDatabase
from sequencer.django.numbers import ref_of, tenant_name
from sequencer.django.origins import Origins
from sequencer.django.transactions import issue_in_transaction
from sequencer.errors import InvalidInput, UsageError
from sequencer.orm.claims.table import ClaimsTable
from sequencer.series.definitions import MAX_VALUE_LENGTH, check_series_key

#: An attribute's name, perhaps with dots, or a function of the instance.
Source = str | Callable[[Any], Any]


class _RowAppeared(Exception):
    """Another transaction inserted the row after this save had found none to lock."""


class DocumentNumberField(models.CharField):  # type: ignore[misc]
    """Holds the row's number in `series`, from its first save, or from the first one `when` holds.

    `tenant`, `at` and `fields` give those arguments of `issue`. `save` raises what `issue` raises.
    `bulk_create` raises `UsageError` for a row that lacks its number, and `bulk_update` of this
    field for an instance whose number the application has not changed.
    """

    def __init__(
        self,
        series: str,
        *,
        tenant: Source | None = None,
        at: Source | None = None,
        when: Source | None = None,
        fields: Mapping[str, Source] | None = None,
        **options: Any,
    ) -> None:
        self.series = series
        self._sources = {"tenant": tenant, "at": at, "when": when}
        self._tokens = {name: f"fields[{name!r}]" for name in fields or {}}
        self._sources |= {self._tokens[name]: source for name, source in (fields or {}).items()}
        usual = {"max_length": MAX_VALUE_LENGTH, "null": True, "blank": True, "editable": False}
        super().__init__(**usual | options)

    def deconstruct(self) -> tuple[str, str, list[Any], dict[str, Any]]:
        """A plain column to migrations, so a data migration takes no number."""
        name, _, arguments, options = super().deconstruct()
        return name, "django.db.models.CharField", arguments, options

    def clone(self) -> Any:
        return models.CharField(**self.deconstruct()[3])

    def check(self, **options: Any) -> list[Any]:
        faults = [
            f"`{role}` is {source!r}, which {self.model.__name__} does not have"
            for role, source in self._sources.items()
            if isinstance(source, str) and not hasattr(self.model, source.partition(".")[0])
        ]
        try:
            check_series_key(self.series)
        except InvalidInput as error:
            faults.append(str(error))
        if self.primary_key:
            faults.append("a document number cannot be the primary key; use unique=True")
        errors = [checks.Error(fault, obj=self, id="sequencer.E002") for fault in faults]
        return [*super().check(**options), *errors]

    def contribute_to_class(self, model: Any, name: str, **options: Any) -> None:
        super().contribute_to_class(model, name, **options)
        if not model._meta.abstract:
            self._origins = Origins(model, self.attname)
            _wrap(model, self)

    def pre_save(self, instance: Any, add: bool) -> Any:
        value = super().pre_save(instance, add)
        if self._saving not in vars(instance) and (
            self._origins.is_unsafe(instance) if value else self._is_due(instance)
        ):
            raise UsageError(
                f"bulk_create cannot number {self}: save each row, or inside `atomic` give each "
                "a number from `sequencer.django.issue`"
            )
        return value

    @property
    def _saving(self) -> str:
        return f"_{self.attname}_saving"

    def _is_due(self, instance: Any) -> bool:
        return self._sources["when"] is None or bool(self._read(instance, "when"))

    def _read(self, instance: Any, role: str) -> Any:
        source = self._sources[role]
        if not isinstance(source, str):
            return source and source(instance)
        value = attrgetter(source)(instance)
        with suppress(FieldDoesNotExist):
            field = instance._meta.get_field(source)
            if not isinstance(value, models.Model):
                return field.to_python(value)  # As it will be stored: a date may be given as text.
        return value() if callable(value) and not isinstance(value, models.Model) else value

    def _save(
        self, instance: Any, using: str, update_fields: Any, save_table: Callable[[Any], bool]
    ) -> bool:
        before = getattr(instance, self.attname)
        vars(instance)[self._saving] = True
        try:
            if self._origins.is_given(instance, using):
                return save_table(update_fields)
            while True:
                with suppress(_RowAppeared), transaction.atomic(using):
                    updated = self._number_and_save(instance, using, update_fields, save_table)
                    break
        except BaseException:
            setattr(instance, self.attname, before)
            raise
        finally:
            del vars(instance)[self._saving]
        self._origins.note(instance, using)
        return updated

    def _number_and_save(
        self, instance: Any, using: str, update_fields: Any, save_table: Callable[[Any], bool]
    ) -> bool:
        # The row decides, not the instance: that may be stale, a copy, or still hold a number
        # which a rollback has released.
        stored = self._stored(instance, using)
        value, claim = stored[0] if stored else None, None
        if not value and self._is_due(instance):
            tenant = GLOBAL_TENANT
            if self._sources["tenant"] is not None:
                tenant = tenant_name(self._read(instance, "tenant"))
            at = self._read(instance, "at")
            fields = {name: self._read(instance, role) for name, role in self._tokens.items()}
            number, claim = issue_in_transaction(
                using, tenant, self.series, at=at, fields=fields or None
            )
            value = number.value
            if len(value) > self.max_length:
                raise InvalidInput(f"{value} is longer than the max_length of {self}")
            if update_fields is not None:
                update_fields = frozenset({*update_fields, self.name})
        setattr(instance, self.attname, value or (None if self.null else ""))
        updated = save_table(update_fields)
        if updated and not stored and (claim or update_fields is None):
            raise _RowAppeared
        if claim:
            table = ClaimsTable(DjangoDatabase(connections[using]))
            table.name_object(claim, self._ref(instance))
            self._origins.note_new_number(instance, using)
        return updated

    def _stored(self, instance: Any, using: str) -> list[str | None]:
        """The number of the row, if any. It stays locked, so two saves cannot both find none."""
        if (key := self._origins.key(instance)) is None:
            return []
        row = models.QuerySet(self.model, using=using).filter(pk=key).order_by()
        if connections[using].vendor == "sqlite":  # It has no FOR UPDATE.
            row.update(**{self.name: models.F(self.name)})
        return list(row.select_for_update().values_list(self.name, flat=True))

    def _ref(self, instance: Any) -> tuple[str, str]:
        """An object has one number, so a model's further fields each count as another type."""
        label, key = ref_of(instance)
        first = next(f for f in self.model._meta.fields if isinstance(f, DocumentNumberField))
        return (label if first is self else f"{label}.{self.name}")[-80:], key


def _wrap(model: Any, field: DocumentNumberField) -> None:
    """A field's `pre_save` knows neither the database nor the new key, and has no transaction.

    `_save_table` has all three, and lies between the model's signals, which thus run as before.
    """
    original_save, original_load = model._save_table, model.from_db.__func__
    original_prepare, origins = model._prepare_related_fields_for_save, field._origins
    own_refresh = vars(model).get("refresh_from_db")

    def _save_table(
        self: Any,
        raw: bool = False,
        cls: Any = None,
        force_insert: Any = False,
        force_update: bool = False,
        using: Any = None,
        update_fields: Any = None,
    ) -> bool:
        def save_table(names: Any) -> bool:
            return bool(original_save(self, raw, cls, force_insert, force_update, using, names))

        if cls is not field.model or (raw and not origins.is_uncommitted(self)):
            return save_table(update_fields)
        return field._save(self, using, update_fields, save_table)

    def _prepare_related_fields_for_save(
        self: Any, operation_name: str, fields: Any = None
    ) -> None:
        """The only call in which `bulk_update` shows its instances."""
        if operation_name == "bulk_update" and field in fields and not origins.is_changed(self):
            raise UsageError(
                f"bulk_update would write {field} as an instance remembers it, though a rollback "
                "may have released that number, or the row may have got one since: leave the "
                "field out, or set it on every instance"
            )
        original_prepare(self, operation_name, fields)

    def from_db(cls: Any, db: str, *arguments: Any, **options: Any) -> Any:
        instance = original_load(cls, db, *arguments, **options)
        origins.note(instance, db)
        return instance

    def refresh_from_db(self: Any, *arguments: Any, **options: Any) -> Any:
        """Also loads a deferred field. Such a number must not pass for one that was given."""
        refresh = partial(own_refresh, self) if own_refresh else super(model, self).refresh_from_db
        result = refresh(*arguments, **options)
        names = arguments[1] if len(arguments) > 1 else options.get("fields")
        if names is None or field.name in names:
            origins.note(self, self._state.db)
        return result

    model._save_table, model.from_db = _save_table, classmethod(from_db)
    model.refresh_from_db = refresh_from_db
    model._prepare_related_fields_for_save = _prepare_related_fields_for_save
