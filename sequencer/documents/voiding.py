"""The command that makes a number void. Its fields are its payload."""

from datetime import date
from itertools import islice
from typing import ClassVar

from msgspec.structs import asdict, replace

from projections.documents import number_key, period_key
from sequencer.documents.counters import Counter
from sequencer.documents.operation import SeriesOperation, check_reason, record_number
from sequencer.documents.queries import number_printed_as
from sequencer.documents.results import NumberFields, number_fields
from sequencer.errors import DocumentRefused
from sequencer.processor.draft import Draft
from storage_adapters.events.document_changes import COMMITTED, Issue, NumberChange, Reserve, Void

# A void looks for the period's latest day among this many of its highest numbers, so that it does
# not hold up its partition. That is exact in a chronological series, whose highest is the latest.
_MAX_NUMBERS_SEARCHED = 2000


class VoidNumber(SeriesOperation, frozen=True):
    name: ClassVar[str] = "documents.void"
    value: str
    reason: str
    period: str | None = None

    async def run(self, draft: Draft) -> NumberFields:
        check_reason(self.reason)
        number = await number_printed_as(draft, self.series, self.value, self.period)
        if number is None:
            raise DocumentRefused(
                f"tenant {draft.workspace!r} has no number {self.value!r} in series {self.series!r}"
            )
        if isinstance(number, Void):
            return number_fields(draft.workspace, number)
        if isinstance(number, Reserve) and number.claims_table:
            raise DocumentRefused(
                f"{number.value} belongs to a transaction in the application's database that is "
                "not settled yet; try again once it is. If its process has died, first run "
                "`manage.py sequencer documents reclaim` or `Numbers.reclaim`"
            )
        if isinstance(number, Reserve):
            raise DocumentRefused(
                f"{number.value} is held by reservation {number.reservation}; cancel that first"
            )
        return await make_void(await self.counter(draft), number, self.reason)


async def make_void(counter: Counter, number: NumberChange, reason: str) -> NumberFields:
    """`counter` may be that of any period of the number's series."""
    draft = counter.draft
    period = await draft.read(period_key(draft.workspace, number.series, number.period))
    day = await _latest_day_without(replace(counter, name=number.period, period=period), number)
    return record_number(draft, void_of(number, reason, draft.time_ms, day))


def void_of(number: NumberChange, reason: str, now_ms: int, latest_committed_day: date) -> Void:
    ending = {
        "reason": reason,
        "reusable": False,
        "committed_ms": number.issued_ms if isinstance(number, Issue) else number.committed_ms,
        "cancelled_ms": now_ms,
        "latest_committed_day": latest_committed_day,
    }
    return Void(**asdict(number) | ending)


async def _latest_day_without(counter: Counter, void: NumberChange) -> date:
    period, draft = counter.period, counter.draft
    if not isinstance(void, COMMITTED) or void.day < period.latest_committed_day:
        return period.latest_committed_day
    others = (n for n in counter.counters_below(period.last + 1) if n != void.counter)
    highest = list(islice(others, _MAX_NUMBERS_SEARCHED))
    await draft.load(number_key(draft.workspace, void.series, void.period, n) for n in highest)
    numbers = [await counter.number(n) for n in highest]
    return max((each.day for each in numbers if isinstance(each, COMMITTED)), default=date.min)
