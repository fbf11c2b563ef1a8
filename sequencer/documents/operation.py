"""What all document commands share: their base classes, and the checks of common fields."""

from collections.abc import Iterable
from functools import cache
from typing import Annotated, Any, ClassVar, get_args, get_origin, get_type_hints

from msgspec import Raw

from projections.documents import (
    object_key,
    series_key,
)
from sequencer.documents.counters import Counter
from sequencer.documents.defining import read_series
from sequencer.documents.holders import number_at
from sequencer.documents.results import number_fields
from sequencer.errors import InvalidInput
from sequencer.inputs import check_identifier, check_text
from sequencer.processor.draft import Draft
from sequencer.processor.operations import Operation
from sequencer.series.definitions import check_series_key
from sequencer.series.formats import Fields
from storage_adapters.events.document_changes import (
    AnyNumberChange,
    NumberChange,
    ObjectRef,
    Void,
)

MAX_PAYLOAD_BYTES = 128 * 1024


def check_object_ref(ref: object) -> ObjectRef:
    if not isinstance(ref, (tuple, list)) or len(ref) != 2:
        raise InvalidInput('an object reference is a type and an ID, such as ("invoice", 17)')
    return check_text("object type", ref[0], longest=80), check_identifier("object ID", ref[1])


def check_reason(reason: object) -> str:
    return check_text("reason", reason, longest=500, shortest=3)


def check_payload(payload: Raw) -> None:
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise InvalidInput(
            f"the document's payload takes {len(payload):,} bytes as JSON; the limit is "
            f"{MAX_PAYLOAD_BYTES:,}"
        )


async def number_of_object(draft: Draft, ref: ObjectRef) -> NumberChange | None:
    place = await draft.read(object_key(draft.workspace, ref))
    number = None if place is None else await number_at(draft, place)
    return None if type(number) is Void else number


def has_a_number(bound: NumberChange) -> str:
    return f"the object {bound.object_ref} has the number {bound.value} of series {bound.series!r}"


def record_number(draft: Draft, number: AnyNumberChange) -> dict[str, Any]:
    draft.change(number)
    return number_fields(draft.workspace, number)


@cache
def result_type(operation: type[Operation]) -> Any:
    """What a built-in command's JSON result decodes to, as the annotation of its `run` says."""
    declared = get_type_hints(operation.run, include_extras=True)["return"]
    return get_args(declared)[1] if get_origin(declared) is Annotated else declared


class DocumentOperation(Operation, frozen=True):
    logs_changes_alone: ClassVar[bool] = True


class SeriesOperation(DocumentOperation, frozen=True):
    series: str

    def __post_init__(self) -> None:
        check_series_key(self.series)

    def needs(self, workspace: str) -> Iterable[str]:
        return [series_key(workspace, self.series)]

    async def counter(
        self,
        draft: Draft,
        *,
        at: str | None = None,
        period: str | None = None,
        fields: Fields | None = None,
    ) -> Counter:
        series = await read_series(draft, self.series)
        return await Counter.open(draft, self.series, series, at=at, period=period, fields=fields)
