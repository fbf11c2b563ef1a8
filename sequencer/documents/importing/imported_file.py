"""What `import_file` returns."""

from collections.abc import Iterable
from datetime import date
from typing import Literal

from msgspec import Struct

from sequencer.documents.results import ImportedCounter


class LeftOutRow(Struct, frozen=True, gc=False):
    """A row whose number fits no format, or is empty."""

    line: int
    tenant: str
    series: str
    number: str


class ImportedStatus(Struct, frozen=True):
    """How the documents with one status were taken."""

    #: The status as the file writes it.
    text: str
    taken_as: Literal["committed", "void"]
    documents: int


class ImportedFile(list[ImportedCounter]):
    """A list with the result for each counter or period, which also sums up the whole file."""

    #: The dates of the earliest and the latest past document, in the zones of their series.
    first_day: date | None
    last_day: date | None
    #: How each value of the column `status` was taken.
    statuses: list[ImportedStatus]
    #: The rows that `skip_irregular` has left out.
    left_out: list[LeftOutRow]
    #: The lines that hold no counter or document, such as totals.
    passed_over: list[int]

    def __init__(self, counters: Iterable[ImportedCounter] = ()) -> None:
        super().__init__(counters)
        self.first_day = self.last_day = None
        self.statuses, self.left_out, self.passed_over = [], [], []
