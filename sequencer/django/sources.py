"""Reads a row's tenant, date and fields from an instance, as the database will store them."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from copy import copy
from datetime import date
from operator import attrgetter
from typing import Any, NamedTuple, NoReturn

from django.core.exceptions import FieldDoesNotExist
from django.db import models
from django.db.models.expressions import DatabaseDefault

from sequencer.api.documents import GLOBAL_TENANT
from sequencer.django.references import tenant_name
from sequencer.django.transactions import aware
from sequencer.errors import InvalidInput
from sequencer.inputs import check_identifier
from sequencer.orm.claims.claimant import same_day_everywhere

#: An attribute's name, perhaps with dots, or a function of the instance.
Source = str | Callable[[Any], Any]


class Arguments(NamedTuple):
    """What `issue` needs to number one row."""

    tenant: str
    at: date | None
    fields: dict[str, Any] | None


class Sources:
    """The options of one field."""

    def __init__(
        self,
        tenant: Source | None,
        at: Source | None,
        when: Source | None,
        fields: Mapping[str, Source],
    ) -> None:
        self._tokens = {name: f"fields[{name!r}]" for name in fields}
        #: By the name under which an error speaks of them.
        self.by_role = {"tenant": tenant, "at": at, "when": when}
        self.by_role |= {self._tokens[name]: source for name, source in fields.items()}

    def is_due(self, instance: Any) -> bool:
        return self.by_role["when"] is None or bool(self._read(instance, "when"))

    def tenant(self, instance: Any) -> str:
        if self.by_role["tenant"] is None:
            return GLOBAL_TENANT
        return check_identifier("tenant", tenant_name(self._read(instance, "tenant")))

    def at(self, instance: Any) -> date | None:
        return aware(self._read(instance, "at"))

    def arguments(self, instance: Any) -> Arguments:
        fields = {name: self._read(instance, role) for name, role in self._tokens.items()}
        return Arguments(self.tenant(instance), self.at(instance), fields or None)

    def still_give(self, used: Arguments, instance: Any) -> bool:
        """After the save, in which another field's `pre_save` may have changed what was read.

        A function for the tenant or a field is not called again: its result may differ each time.
        """
        if same_day_everywhere(self.at(instance)) != same_day_everywhere(used.at):
            return False
        if isinstance(self.by_role["tenant"], str) and self.tenant(instance) != used.tenant:
            return False
        return all(
            self._read(instance, self._tokens[name]) == value
            for name, value in (used.fields or {}).items()
            if isinstance(self.by_role[self._tokens[name]], str)
        )

    def _read(self, instance: Any, role: str) -> Any:
        if (source := self.by_role[role]) is None:
            return None
        value = attrgetter(source)(instance) if isinstance(source, str) else source(instance)
        if isinstance(value, _Uncomputed):
            value.refuse()
        if _is_expression(value):
            _Uncomputed(f"`{role}`").refuse()
        if not isinstance(source, str) or isinstance(value, models.Model):
            return value
        with suppress(FieldDoesNotExist):
            return instance._meta.get_field(source).to_python(value)  # A date may be given as text.
        return value() if callable(value) else value


class _Uncomputed:
    """Stands for a value that only the database can compute, and refuses to be used."""

    def __init__(self, name: str) -> None:
        self._name = name

    def refuse(self, *_: object) -> NoReturn:
        raise InvalidInput(
            f"the row's number depends on {self._name}, which only the database can compute; give "
            "it a value in Python, or a `default` beside its `db_default`"
        )

    __getattr__ = __getitem__ = __str__ = __repr__ = __format__ = __bool__ = __int__ = refuse
    __eq__ = __hash__ = __lt__ = __le__ = __gt__ = __ge__ = __add__ = __radd__ = refuse


def as_stored(
    instance: Any, model: Any, kept: Mapping[str, Any], *, adding: bool, stamping: bool
) -> Any:
    """The instance, or a copy with the values that its row has once `model`'s table is written.

    `kept` has the columns that the save leaves alone. `stamping` lets `auto_now` set its date.
    """
    changes = dict(kept)
    stamped = []
    for field in instance._meta.concrete_fields:
        value = vars(instance).get(field.attname)
        if field.attname in kept:
            continue
        if isinstance(value, DatabaseDefault):
            changes[field.attname] = value = field.db_default
        if isinstance(value, models.Value):
            changes[field.attname] = value.value
        elif _is_expression(value) or (field.generated and adding):
            changes[field.attname] = _Uncomputed(str(field))
        has_clock = getattr(field, "auto_now", False) or getattr(field, "auto_now_add", False)
        # The table of a parent model is written first, and has its date already.
        if has_clock and stamping and issubclass(field.model, model):
            stamped.append(field)
    if not (changes or stamped):
        return instance
    stored = copy(instance)
    for field in instance._meta.concrete_fields:
        if field.attname in changes:
            vars(stored)[field.attname] = changes[field.attname]
            if field.is_relation and field.is_cached(stored):
                field.delete_cached_value(stored)
    for field in stamped:
        field.pre_save(stored, adding)
    return stored


def is_known(value: object) -> bool:
    """For a column of what `as_stored` returns."""
    return value is not None and not isinstance(value, _Uncomputed)


def _is_expression(value: object) -> bool:
    return hasattr(type(value), "resolve_expression")
