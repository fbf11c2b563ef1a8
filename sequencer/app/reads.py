"""The queries for a sequence's last number and for a record. Their fields are their payloads."""

from collections.abc import Iterable
from typing import Any, ClassVar

from msgspec import Raw

from projections.records import RECORDS
from sequencer.app.transaction import check_record_id
from sequencer.inputs import check_text
from sequencer.processor.draft import Draft
from sequencer.processor.operations import Operation


class LastValue(Operation, frozen=True):
    name: ClassVar[str] = "sequencer.last_value"
    query: ClassVar[bool] = True
    sequence: str

    def __post_init__(self) -> None:
        check_text("sequence name", self.sequence)

    async def run(self, draft: Draft) -> int | None:
        return draft.last(self.sequence)


class ReadRecord(Operation, frozen=True):
    name: ClassVar[str] = "sequencer.read_record"
    query: ClassVar[bool] = True
    id: int

    def __post_init__(self) -> None:
        check_record_id(self.id)

    def needs(self, workspace: str) -> Iterable[str]:
        return [RECORDS.key(workspace, self.id)]

    async def run(self, draft: Draft) -> Any:
        data = await draft.read(RECORDS.key(draft.workspace, self.id))
        return None if data is None else Raw(bytes(data))
