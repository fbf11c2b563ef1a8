"""The rows of a list of past documents."""

from msgspec import Struct

from sequencer.documents.importing.history import PastDocument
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


class DocumentRow(Struct, gc=False):
    line: int
    tenant: str
    series: str
    document: PastDocument


def read_documents(table: Table, date_order: DateOrder | None) -> list[DocumentRow]:
    dates = WrittenDates(date_order)

    def parse(line: int, cells: Cells) -> DocumentRow:
        tenant, series = tenant_and_series(cells)
        number = check_text("number", cells.get("number", ""), MAX_VALUE_LENGTH)
        require_unrounded("number", number)
        ref, written = _object(cells.get("object", "")), cells.get("date", "")
        dates.add(line, written)
        return DocumentRow(line, tenant, series, PastDocument(number, written, ref))

    rows = table.rows(parse)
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
