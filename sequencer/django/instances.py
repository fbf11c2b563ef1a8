"""The calls of `sequencer.django` that take a numbered instance."""

from typing import Any

from django.db import connections, models, router, transaction

from sequencer.django.database import DjangoDatabase
from sequencer.django.fields import DocumentNumberField
from sequencer.django.logs import current_issuer
from sequencer.django.transactions import claimant_of
from sequencer.documents.arguments import at_text
from sequencer.documents.claimed import OfferedNumber
from sequencer.documents.frameworks import FindDated
from sequencer.documents.operation import check_reason
from sequencer.errors import DocumentRefused, InvalidInput
from sequencer.inputs import MAX_NAME_LENGTH
from sequencer.orm.claims.table import ClaimsTable


def peek(instance: models.Model, *, field: str | None = None) -> str:
    """Return the instance's number, or else the one that it would get now. Uses no number.

    Somebody else may take that one first. `field` names one of several number fields. Raises as
    `save` does.
    """
    chosen = _field_of(instance, field)
    return getattr(instance, chosen.attname) or chosen.peek(instance)


def void(
    instance: models.Model, *, reason: str, field: str | None = None, using: str | None = None
) -> None:
    """Make the instance's number void, if the open transaction commits. The row keeps it.

    Outside `atomic` it is void at once. `field` names one of several number fields. Raises
    `DocumentRefused` unless the log has that number for this row.

    To keep the row and give it a new number, empty the column with `QuerySet.update` and `save` the
    row, in the same `atomic` block.

    If the process dies right after the commit, the next `void`, `reclaim` or `reconcile_numbers`
    tells the log. In a `TestCase`, it takes effect at the end of your own outermost `atomic`.
    """
    reason = check_reason(reason)
    chosen = _field_of(instance, field)
    alias = using or router.db_for_write(type(instance), instance=instance)
    with transaction.atomic(alias):
        claimant, database = claimant_of(alias), DjangoDatabase(connections[alias])
        number = _logged_number(chosen, chosen.row_with_number(instance, alias), database)
        claimant.void(ClaimsTable(database), number, reason)


def _logged_number(field: DocumentNumberField, row: Any, database: DjangoDatabase) -> OfferedNumber:
    issuer, value, ref = current_issuer(), getattr(row, field.attname), field.object_ref(row)
    tenant, at = field.sources.tenant(row), field.sources.at(row)
    find = FindDated(field.series, value, at_text(at))
    number: OfferedNumber | None = issuer.settler.ask(database, tenant, find)
    if _is_anothers(number, ref) and 0 < len(ref[1]) <= MAX_NAME_LENGTH:
        # Where each period prints the same numbers, the row's date may no longer tell its period.
        bound = issuer.connection.documents.find_by_object(tenant, ref)
        if bound and (bound.series, bound.value) == (field.series, value):
            find = FindDated(field.series, value, at_text(bound.date))
            number = issuer.settler.ask(database, tenant, find)
    if number is None or _is_anothers(number, ref):
        raise DocumentRefused(
            f"the log does not have {value!r} for {ref[0]} {ref[1]} of tenant {tenant!r}; run "
            "`manage.py reconcile_numbers`"
        )
    return number


def _is_anothers(number: OfferedNumber | None, ref: tuple[str, str]) -> bool:
    if number is None or number.status in ("cancelled", "expired"):
        return True
    bound = number.object_ref
    return bound is not None and bound[0] == ref[0] and bound != ref


def _field_of(instance: models.Model, name: str | None) -> DocumentNumberField:
    if not isinstance(instance, models.Model):
        raise InvalidInput(f"a model instance is needed, not {type(instance).__name__}")
    fields = {f.name: f for f in instance._meta.fields if isinstance(f, DocumentNumberField)}
    if name in fields or (name is None and len(fields) == 1):
        return fields[name or next(iter(fields))]
    raise InvalidInput(
        f"pass `field`, one of the number fields of {instance._meta.label}: {', '.join(fields)}"
        if fields
        else f"{instance._meta.label} has no DocumentNumberField"
    )
