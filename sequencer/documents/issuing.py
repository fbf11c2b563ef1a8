"""The commands that take a number for good. Their fields are their payloads."""

from collections.abc import Iterable
from typing import ClassVar

from msgspec import Raw
from msgspec.structs import force_setattr

from projections.documents import (
    object_key,
    series_key,
)
from sequencer.documents.defining import define, read_series
from sequencer.documents.operation import (
    SeriesOperation,
    check_object_ref,
    check_payload,
    has_a_number,
    number_of_object,
    record_number,
)
from sequencer.documents.results import NumberFields, number_fields
from sequencer.errors import DocumentRefused
from sequencer.processor.draft import Draft
from sequencer.series.definitions import check_series_key, simple_definition
from sequencer.series.formats import Fields, check_fields
from storage_adapters.events.document_changes import (
    NULL,
    Issue,
    ObjectRef,
)


class IssueNumber(SeriesOperation, frozen=True):
    name: ClassVar[str] = "documents.issue"
    object_ref: ObjectRef | None = None
    at: str | None = None
    payload: Raw = NULL
    fields: Fields | None = None

    def __post_init__(self) -> None:
        """Python callers pass their arguments unconverted, so an integer ID becomes text here."""
        if self.object_ref is not None:
            force_setattr(self, "object_ref", check_object_ref(self.object_ref))
        force_setattr(self, "series", check_series_key(self.series))
        check_payload(self.payload)

    def needs(self, workspace: str) -> Iterable[str]:
        keys = [series_key(workspace, self.series)]
        return [*keys, object_key(workspace, self.object_ref)] if self.object_ref else keys

    async def run(self, draft: Draft) -> NumberFields:
        if self.object_ref and (bound := await number_of_object(draft, self.object_ref)):
            if bound.series != self.series:
                raise DocumentRefused(has_a_number(bound))
            return number_fields(draft.workspace, bound)
        fields = check_fields(self.fields) if self.fields else None
        counter = await self.counter(draft, at=self.at, fields=fields)
        number = Issue(
            self.series,
            counter.name,
            *await counter.next_number(),
            counter.day,
            issued_ms=draft.time_ms,
            object_ref=self.object_ref,
            payload=self.payload,
            per_period=counter.definition.unique_within == "period",
        )
        return record_number(draft, number)


class NextSequence(SeriesOperation, frozen=True):
    name: ClassVar[str] = "documents.next_sequence"
    prefix: str | None = None
    pad_width: int | None = None
    include_year: bool | None = None

    async def run(self, draft: Draft) -> str:
        await self.define(draft)
        return str((await IssueNumber(self.series).run(draft))["value"])

    async def define(self, draft: Draft) -> None:
        style = (self.prefix, self.pad_width, self.include_year)
        styled = style != (None, None, None)
        series = await read_series(draft, self.series)
        if series.source == "simple":
            if styled or series.definition is None:
                await define(draft, self.series, simple_definition(self.series, *style), "simple")
        elif styled:
            raise DocumentRefused(
                f"series {self.series!r} has a definition, which decides its format; leave out "
                "prefix, pad_width and include_year"
            )
