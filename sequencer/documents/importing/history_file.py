"""The rows of a list of past documents."""

import sys
from datetime import date

from msgspec import Struct

from sequencer.documents.importing.history import PastDocument
from sequencer.documents.importing.imported_file import LeftOutRow
from sequencer.documents.importing.table import (
    Cells,
    Table,
    require_plain,
    require_unrounded,
    tenant_and_series,
)
from sequencer.documents.importing.written_dates import DateOrder, WrittenDates
from sequencer.documents.operation import check_object_ref
from sequencer.errors import InvalidInput
from sequencer.inputs import check_text
from sequencer.series.definitions import MAX_VALUE_LENGTH
from storage_adapters.events.document_changes import ObjectRef

_VOID = ("void", "voided", "cancelled", "canceled")
_MAX_STATUS_LENGTH = 80


class DocumentRow(Struct, gc=False):
    line: int
    tenant: str
    series: str
    document: PastDocument
    #: The row's cell in the column `status`, if the caller has named one.
    status: str | None = None
    #: The day that the number prints, if that is not the document's date.
    printed_on: date | None = None

    @property
    def void(self) -> bool:
        return self.status is not None and says_void(self.status)


def says_void(status: str) -> bool:
    return status.lower() in _VOID


def read_documents(
    table: Table,
    date_order: DateOrder | None,
    timezone: str | None = None,
    left_out: list[LeftOutRow] | None = None,
) -> list[DocumentRow]:
    """With `left_out`, a row without a number, such as a draft, goes there and is no error."""
    dates = WrittenDates(date_order, timezone)

    def parse(line: int, cells: Cells) -> DocumentRow | None:
        tenant, series = tenant_and_series(cells)
        if left_out is not None and cells["date"] and not cells["number"]:
            dates.add(line, cells["date"], "")  # A row with shifted cells fails here.
            left_out.append(LeftOutRow(line, tenant, series, ""))
            return None
        number = check_text("number", cells["number"], MAX_VALUE_LENGTH)
        require_unrounded("number", number)
        ref, written = _object(cells.get("object", "")), sys.intern(cells["date"])
        dates.add(line, written, number)
        status = sys.intern(cells["status"][:_MAX_STATUS_LENGTH]) if "status" in cells else None
        return DocumentRow(line, tenant, series, PastDocument(number, written, ref), status)

    rows = [row for row in table.rows(parse) if row]
    iso = dates.settle(str(table.path))
    for row in rows:
        row.document.at = iso[row.document.at]
    return rows


def _object(text: str) -> ObjectRef | None:
    if not text:
        return None
    require_plain(text)
    kind, colon, identifier = text.partition(":")
    if not colon:
        raise InvalidInput(f"the object is {text[:40]!r}; write TYPE:ID, such as order:17")
    return check_object_ref((kind.strip(), identifier.strip()))
