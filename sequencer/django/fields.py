"""A model field that numbers its row in the transaction that saves it."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

from django.core import checks
from django.core.exceptions import NON_FIELD_ERRORS, ValidationError
from django.db import connections, models, router, transaction

from sequencer.django.database import DjangoDatabase
from sequencer.django.logs import current_issuer
from sequencer.django.origins import Origins
from sequencer.django.own_rows import UNREADABLE, TenantRows, unique_with
from sequencer.django.references import ref_of
from sequencer.django.sources import Arguments, Source, Sources, as_stored
from sequencer.django.transactions import claimant_of, issue_in_transaction
from sequencer.errors import (
    AccessDenied,
    Busy,
    DocumentRefused,
    InvalidInput,
    SequenceExhausted,
    StorageError,
    UnknownCommand,
    UnknownSeries,
    UsageError,
)
from sequencer.orm.claims.table import ClaimsTable
from sequencer.series.definitions import MAX_VALUE_LENGTH, check_series_key

#: Writes the model's table, but only the named fields if any are. Says whether it has updated.
SaveTable = Callable[[Any], bool]

_MAX_ATTEMPTS = 5


class _NumberAgain(Exception):
    """The save has shown that its number was taken on a wrong premise."""


class DocumentNumberField(models.CharField):  # type: ignore[misc]
    """Holds the row's number in `series`, from its first save, or from the first one `when` holds.

    `tenant`, `at` and `fields` give those arguments of `issue`. `save` raises what `issue` raises.

    A stale instance that is saved leaves the row its number. A row that is saved again after a
    rollback gets a new one, and so does a copy with `pk = None`. A number that you set yourself, or
    write with `update`, is stored as it is. If it came from `issue`, a rollback releases it, so
    take another before you retry.

    `bulk_create` raises `UsageError` until you give each row a number from `issue`, in the same
    `atomic` block. Keep the number out of its `update_fields`, or a stale draft empties it.
    `bulk_update` of this field raises the same for an instance whose number you have not changed.

    `full_clean` raises `ValidationError` if the series would refuse the row, as for a date in a
    closed period. If your view sets the tenant only after validation, `save` raises instead.

    The options see the row as it will be stored: with the date that `auto_now` sets, and without
    changes that `update_fields` leaves out. A value that only the database can compute, such as
    `db_default=Now()`, is refused. In autocommit, the row is numbered and written in one
    transaction, between the signals `pre_save` and `post_save`.

    A row that is saved into another database takes its number along, and a copy by django-clone
    gets a new one. Fixtures and reverts by django-reversion neither take a number nor empty one.
    Data migrations and the rows of django-simple-history take none.

    Before a period's first number, `save` raises `LogMismatch` if a row has a number of that
    period. That check can miss old rows in three cases, and adopting the rows covers all of them:

    - A function gives the tenant, so SQL cannot pick that tenant's rows. Only the 10,000 lowest
      numbers of all tenants are then read.
    - The series prints the same numbers in each period, and there is no `at` to tell a row's
      period. The table is then read only before the series' very first number.
    - The period goes on from the counter of an earlier reset.

    `find_by_object(tenant, ("billing.invoice", pk))` finds a row's number, unless its key is empty
    or longer than 255 characters. The type of a model's second such field ends in its name, as in
    "billing.invoice.receipt".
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
        self.sources = Sources(tenant, at, when, fields or {})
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
            for role, source in self.sources.by_role.items()
            if isinstance(source, str) and not hasattr(self.model, source.partition(".")[0])
        ]
        try:
            check_series_key(self.series)
        except InvalidInput as error:
            faults.append(str(error))
        if self.primary_key:
            faults.append("a document number cannot be the primary key; use unique=True")
        errors = [checks.Error(fault, obj=self, id="sequencer.E002") for fault in faults]
        if unique_with(self) is None:
            errors.append(
                checks.Warning(
                    "no unique constraint covers the number, so one that was typed by hand or "
                    "loaded from a fixture can be issued again",
                    hint="Add a UniqueConstraint on the tenant's column and this field, and on "
                    "the period too if the series prints its numbers again in each.",
                    obj=self,
                    id="sequencer.W001",
                )
            )
        return [*super().check(**options), *errors]

    def contribute_to_class(self, model: Any, name: str, **options: Any) -> None:
        if hasattr(self, "model") and not self.model._meta.abstract:
            # A package such as django-simple-history has copied the field into another model.
            self.__class__ = models.CharField
            del self.sources
            self.contribute_to_class(model, name, **options)
            return
        super().contribute_to_class(model, name, **options)
        if not model._meta.abstract:
            self._origins = Origins(model, self.attname)
            _wrap(model, self)

    def object_ref(self, instance: Any) -> tuple[str, str]:
        """An object has one number, so a model's further fields each count as another type."""
        label, key = ref_of(instance)
        first = next(f for f in self.model._meta.fields if isinstance(f, DocumentNumberField))
        return (label if first is self else f"{label}.{self.name}")[-80:], key

    def peek(self, instance: Any) -> str:
        return self._peek(self.sources.arguments(self._as_next_saved(instance)))

    def row_with_number(self, instance: Any, using: str) -> Any:
        """The row as it is stored, or the instance if the row is gone or has been emptied since."""
        value, found = getattr(instance, self.attname), self._lock_row(instance, using)
        if value and found == [value]:
            return self._row(instance, using).get()
        if not value or self._origins.is_changed(instance) or self._origins.is_unsafe(instance):
            raise DocumentRefused(f"no row has {value or 'a number'} as its {self}")
        return instance

    def _peek(self, used: Arguments) -> str:
        return current_issuer().peek(used.tenant, self.series, used.at, used.fields)

    def _as_next_saved(self, instance: Any) -> Any:
        return as_stored(instance, self.model, {}, adding=instance._state.adding, stamping=True)

    def _validate(self, instance: Any, exclude: Any) -> None:
        """Raises `ValidationError` if the series would refuse the row its number."""
        if getattr(instance, self.attname):
            return
        try:
            if not self.sources.is_due(stored := self._as_next_saved(instance)):
                return
            used = self.sources.arguments(stored)
        except UNREADABLE:
            return  # A view may set the tenant only after its form is valid.
        if any(value in (None, "") for value in (used.fields or {}).values()):
            return  # It may set a field as late.
        try:
            self._peek(used)
        except (UnknownSeries, UnknownCommand, AccessDenied, StorageError, Busy):
            return  # That is no fault of what the user has typed.
        except (DocumentRefused, SequenceExhausted, InvalidInput) as error:
            date_field = self.sources.by_role["at"]
            # A form refuses an error of a field that it does not have.
            shown = {f.name for f in self.model._meta.fields if f.editable} - set(exclude or ())
            of_date = date_field in shown and not isinstance(error, SequenceExhausted)
            problem = ValidationError(str(error), code=error.code)
            raise ValidationError({date_field if of_date else NON_FIELD_ERRORS: problem}) from None

    def _check_bulk_create(self, instance: Any) -> None:
        if getattr(instance, self.attname):
            refused = self._origins.is_unsafe(instance)
        else:
            refused = self.sources.is_due(self._as_next_saved(instance))
        if refused:
            raise UsageError(
                f"bulk_create cannot number {self}: save each row, or inside `atomic` give each "
                "a number from `sequencer.django.issue`"
            )

    def _save(self, instance: Any, using: str, update_fields: Any, save_table: SaveTable) -> bool:
        if self._origins.is_given(instance):
            return save_table(update_fields)
        before = getattr(instance, self.attname)
        try:
            for _ in range(_MAX_ATTEMPTS):
                setattr(instance, self.attname, before)
                with suppress(_NumberAgain), transaction.atomic(using):
                    updated = self._number_and_save(instance, using, update_fields, save_table)
                    break
            else:
                raise UsageError(f"the tenant, date or fields of {self} change with every save")
        except BaseException:
            setattr(instance, self.attname, before)
            raise
        self._origins.note(instance, using)
        return updated

    def _save_raw(
        self, instance: Any, using: str, update_fields: Any, save_table: SaveTable
    ) -> bool:
        """A fixture takes no number. Nor does it take one away, as a revert to a draft would."""
        if getattr(instance, self.attname):
            return save_table(update_fields)
        with transaction.atomic(using):
            if (found := self._lock_row(instance, using)) and found[0]:
                setattr(instance, self.attname, found[0])
                self._origins.note(instance, using)
            return save_table(update_fields)

    def _number_and_save(
        self, instance: Any, using: str, update_fields: Any, save_table: SaveTable
    ) -> bool:
        # The row decides, not the instance: that may be stale, a copy, or still hold a number
        # which a rollback has released.
        found = self._lock_row(instance, using)
        value = self._moved_number(instance, using, found) or (found and found[0])
        kept = (
            {} if value or not found else self._columns_left_alone(instance, using, update_fields)
        )
        as_saved = partial(as_stored, instance, self.model, kept, adding=not found)
        claim = None
        if not value and self.sources.is_due(stored := as_saved(stamping=True)):
            used = self.sources.arguments(stored)
            rows = TenantRows(using, used.tenant, self.series, self, stored)
            number, claim = issue_in_transaction(
                using, used.tenant, self.series, at=used.at, fields=used.fields, rows=rows
            )
            value = number.value
            if len(value) > self.max_length:
                raise InvalidInput(f"{value} is longer than the max_length of {self}")
            if update_fields is not None:
                update_fields = frozenset({*update_fields, self.name})
        setattr(instance, self.attname, value or (None if self.null else ""))
        updated = save_table(update_fields)
        if updated and not found and (claim or update_fields is None):
            raise _NumberAgain  # Another transaction has inserted the row meanwhile.
        if claim:
            if not self.sources.still_give(used, as_saved(stamping=False)):
                raise _NumberAgain
            table = ClaimsTable(DjangoDatabase(connections[using]), claim.table.schema)
            table.name_object(claim, self.object_ref(instance))
            claimant_of(using).when_saved[claim.id] = self._origins.note_new_number(instance, using)
        return updated

    def _row(self, instance: Any, using: str) -> Any:
        rows = models.QuerySet(self.model, using=using)
        return rows.filter(pk=self._origins.key(instance)).order_by()

    def _lock_row(self, instance: Any, using: str) -> list[str | None]:
        """The number of the row, if any. It stays locked, so two saves cannot both find none."""
        key = self._origins.key(instance)
        if key is None or hasattr(key, "resolve_expression"):
            return []
        row = self._row(instance, using)
        if connections[using].vendor == "sqlite":  # It has no FOR UPDATE.
            row.update(**{self.name: models.F(self.name)})
        return list(row.select_for_update().values_list(self.name, flat=True))

    def _moved_number(self, instance: Any, using: str, found: list[str | None]) -> str | None:
        """A row that moves to another database keeps its number, but a replica's may be stale."""
        carried = self._origins.carried(instance, using)
        if not (carried and found) or found == [carried]:
            return carried
        if router.db_for_write(type(instance), instance=instance) == using:
            return None
        with suppress(*UNREADABLE):
            documents = current_issuer().connection.documents
            logged = documents.find(self.sources.tenant(instance), self.series, carried)
            return None if logged and logged.status == "void" else carried
        return carried

    def _columns_left_alone(self, instance: Any, using: str, update_fields: Any) -> dict[str, Any]:
        if update_fields is None:
            return {}
        names = [
            field.attname
            for field in self.model._meta.concrete_fields
            if not (field.primary_key or {field.name, field.attname} & set(update_fields))
        ]
        return dict(self._row(instance, using).values(*names).get()) if names else {}


def _wrap(model: Any, field: DocumentNumberField) -> None:
    """A field's `pre_save` knows neither the database nor the new key, and has no transaction.

    `_save_table` has all three, and lies between the model's signals, which thus run as before.
    """
    original_save, original_load = model._save_table, model.from_db.__func__
    original_prepare, origins = model._prepare_related_fields_for_save, field._origins
    own_refresh, own_clean = map(vars(model).get, ("refresh_from_db", "clean_fields"))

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

        if cls is not field.model:
            return save_table(update_fields)
        save = field._save_raw if raw and not origins.is_uncommitted(self) else field._save
        return save(self, using, update_fields, save_table)

    def _prepare_related_fields_for_save(
        self: Any, operation_name: str, fields: Any = None
    ) -> None:
        """The only call in which `bulk_create` and `bulk_update` show their instances."""
        if operation_name == "bulk_create":
            field._check_bulk_create(self)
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

    def clean_fields(self: Any, exclude: Any = None) -> None:
        """A form leaves the field itself out, since it is not editable."""
        clean = partial(own_clean, self) if own_clean else super(model, self).clean_fields
        clean(exclude=exclude)
        field._validate(self, exclude)

    model._save_table, model.from_db = _save_table, classmethod(from_db)
    model.refresh_from_db, model.clean_fields = refresh_from_db, clean_fields
    model._prepare_related_fields_for_save = _prepare_related_fields_for_save
