"""Checks the rows that an application gives to `Numbers.reconcile`."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from sequencer.documents.arguments import at_text
from sequencer.documents.operation import check_object_ref
from sequencer.errors import InvalidInput
from sequencer.inputs import check_identifier
from sequencer.orm.reconciling.ledger import AppRow


def checked_rows(
    series: str, rows: Callable[[], Iterable[Sequence[Any]]] | Iterable[Sequence[Any]]
) -> Iterator[AppRow]:
    """It leaves out the rows that have no number."""
    for position, row in enumerate(rows() if callable(rows) else rows, 1):
        try:
            if isinstance(row, str) or not isinstance(row, Sequence) or not 2 <= len(row) <= 4:
                raise InvalidInput("give a tenant, a number, and perhaps a date and an object_ref")
            tenant, number, at, ref = (*row, None, None)[:4]
            if number is None or number == "":
                continue
            at_text(at)
            ref = None if ref is None else check_object_ref(ref)
            name = "{} {!r}".format(*ref) if ref else f"row {position}"
            value = check_identifier("number", number)
            yield AppRow(check_identifier("tenant", tenant), series, value, at, ref, name)
        except InvalidInput as error:
            raise InvalidInput(f"row {position}: {error}") from None
