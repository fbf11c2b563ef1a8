"""The commands for documents that were numbered elsewhere. Their fields are their payloads."""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from typing import ClassVar

from msgspec import Struct
from msgspec.structs import replace

from projections.documents import number_key, object_key, series_key
from sequencer.documents.counters import Counter
from sequencer.documents.defining import definition_of, read_periods, read_series
from sequencer.documents.limits import require_in_range
from sequencer.documents.managing import BELOW_FIRST, IF_MEANT
from sequencer.documents.operation import (
    SeriesOperation,
    check_object_ref,
    check_reason,
    has_a_number,
    number_of_object,
)
from sequencer.documents.voiding import make_void, void_of
from sequencer.errors import DocumentRefused, InvalidInput
from sequencer.inputs import check_integer, check_text
from sequencer.processor.draft import Draft
from sequencer.series.definitions import MAX_VALUE_LENGTH
from sequencer.series.periods import YEARS, calendar_periods, day_of, period_of
from sequencer.series.reading import read_number
from storage_adapters.base_types import date
from storage_adapters.events.document_changes import (
    Cancel,
    Commit,
    Import,
    ImportNumber,
    Issue,
    NumberChange,
    ObjectRef,
    Reclaim,
    Reserve,
    Void,
)

#: This many documents fit into one event, however long their texts are, or half as many void ones.
MAX_DOCUMENTS_PER_COMMAND = 100


class PastDocument(Struct, array_like=True, gc=False):
    value: str
    at: str
    object_ref: ObjectRef | None = None


class Placed(Struct, array_like=True, gc=False):
    """Where a past document belongs."""

    period: str
    counter: int
    value: str
    per_period: bool
    #: The period's last counter before the command.
    before: int
    #: False if the series has the document already.
    new: bool
    #: Whether the counter waits to be issued again.
    reusable: bool


class _Plan(Struct):
    #: Each document's place or what is wrong with it, by its index.
    outcomes: dict[int, Placed | str] = {}
    #: The new void documents. They are recorded first, so that they take no object from another.
    void: list[ImportNumber | Void] = []
    changes: list[ImportNumber | Import] = []
    #: The documents that the series has already, and that have become void.
    ending: list[NumberChange] = []


def unique_keys(
    series: str, document: PastDocument, placed: Placed, *, void: bool = False
) -> list[Hashable]:
    """What no two documents of a tenant may share. A void one has let go of its object."""
    scope = placed.period if placed.per_period else None
    keys: list[Hashable] = [(series, placed.period, placed.counter), (series, scope, placed.value)]
    return [*keys, document.object_ref] if document.object_ref and not void else keys


class ImportNumbers(SeriesOperation, frozen=True):
    """Records all of the documents, or none."""

    name: ClassVar[str] = "documents.import_numbers"
    documents: list[PastDocument]
    reason: str
    force: bool = False
    # These two are no part of `PastDocument`, since version 0.2 would overlook them there.
    #: The indexes of the documents that are void.
    void: list[int] = []  # noqa: RUF012
    #: By index, the day that a number prints if that is not its document's date.
    printed_on: dict[int, date] = {}  # noqa: RUF012

    def needs(self, workspace: str) -> Iterable[str]:
        refs = (each.object_ref for each in self.documents[:MAX_DOCUMENTS_PER_COMMAND])
        objects = (object_key(workspace, ref) for ref in refs if ref)
        return [series_key(workspace, self.series), *objects]

    async def run(self, draft: Draft) -> list[Placed | str]:
        outcomes, plan = await self._plan(draft)
        keys: list[Hashable] = []
        for n, (document, outcome) in enumerate(zip(self.documents, outcomes, strict=True)):
            if isinstance(outcome, str):
                raise DocumentRefused(outcome)
            keys += unique_keys(self.series, document, outcome, void=n in self.void)
        if len(set(keys)) < len(keys):
            raise DocumentRefused("two of the documents share a number or an object")
        for change in (*plan.void, *plan.changes):
            draft.change(change)
        for number in plan.ending:
            await make_void(await self.counter(draft), number, self.reason)
        return outcomes

    async def _plan(self, draft: Draft) -> tuple[list[Placed | str], _Plan]:
        """Each document's place or what is wrong with it, and the changes to make."""
        check_integer("count of documents", len(self.documents), 1, MAX_DOCUMENTS_PER_COMMAND)
        check_reason(self.reason)
        for n in (*self.void, *self.printed_on):
            check_integer("index of a document", n, 0, len(self.documents) - 1)
        series = await read_series(draft, self.series)
        definition = definition_of(draft, self.series, series)
        today = day_of(definition, None, draft.time_ms)
        plan = _Plan()
        periods: defaultdict[str, dict[int, ImportNumber]] = defaultdict(dict)
        for n, document in enumerate(self.documents):
            try:
                day = day_of(definition, document.at, draft.time_ms)
                if day > today and not self.force:
                    raise InvalidInput(f"{day} is in the future; {IF_MEANT}")
                text = check_text("number", document.value, MAX_VALUE_LENGTH)
                printed = self.printed_on.get(n, day)
                if printed != day and not (self.force and printed.year in YEARS):
                    raise InvalidInput(f"{text} is dated {day}, but prints {printed}; {IF_MEANT}")
                number = ImportNumber(
                    self.series,
                    period_of(definition, printed),
                    *read_number(definition, printed, text),
                    day,
                    issued_ms=draft.time_ms,
                    object_ref=document.object_ref and check_object_ref(document.object_ref),
                    reason=self.reason,
                    per_period=definition.unique_within == "period",
                )
                periods[number.period][n] = number
            except (DocumentRefused, InvalidInput) as error:
                plan.outcomes[n] = str(error)
        for name, numbers in periods.items():
            counter = await Counter.open(draft, self.series, series, period=name)
            await _place(counter, numbers, plan, void=set(self.void), force=self.force)
        return [plan.outcomes[n] for n in range(len(self.documents))], plan


class PreviewNumbers(ImportNumbers, frozen=True):
    """Gives each document's place, or the text of its error."""

    name: ClassVar[str] = "documents.preview_numbers"
    query: ClassVar[bool] = True

    async def run(self, draft: Draft) -> list[Placed | str]:
        return (await self._plan(draft))[0]


async def _place(
    counter: Counter, numbers: dict[int, ImportNumber], plan: _Plan, *, void: set[int], force: bool
) -> None:
    """Add the outcomes and the changes for one period's numbers to the plan."""
    draft, last = counter.draft, counter.period.last
    await counter.holders.load(number.value for number in numbers.values())
    counters = (number.counter for number in numbers.values() if number.counter <= last)
    await draft.load(number_key(draft.workspace, counter.key, counter.name, n) for n in counters)
    closed = await _closed_days(counter, {number.day for number in numbers.values()})
    added: list[ImportNumber] = []
    for n, number in numbers.items():
        try:
            known = await counter.number(number.counter) if number.counter <= last else None
            if n in void:
                number = await _without_foreign_object(draft, number, known)
            if new := _is_new(number, known, force=force):
                await _require_free(counter, number, closed)
                added.append(number)
                if n in void:
                    latest = counter.period.latest_committed_day
                    plan.void += number, void_of(number, number.reason or "", draft.time_ms, latest)
                else:
                    plan.changes.append(number)
            elif n in void and known and not isinstance(known, Void):
                plan.ending.append(known)
            place = (number.period, number.counter, number.value, number.per_period)
            reusable = number.counter in counter.period.free
            plan.outcomes[n] = Placed(*place, before=counter.last, new=new, reusable=reusable)
        except DocumentRefused as error:
            plan.outcomes[n] = str(error)
    if added and counter.last > max(last, *(number.counter for number in added)):
        # The imported numbers lie below the series' `first`. Without this change, the period would
        # go on after the highest of them, and not at `first`.
        day = max(number.day for number in added)
        plan.changes.append(Import(counter.key, counter.name, counter.last, day, BELOW_FIRST))


async def _without_foreign_object(
    draft: Draft, void: ImportNumber, known: NumberChange | None
) -> ImportNumber:
    """A void document must not name an object that has another number, or it would unbind that."""
    if isinstance(known, Cancel | Reclaim | None):
        foreign = bool(void.object_ref and await number_of_object(draft, void.object_ref))
    else:
        foreign = isinstance(known, Void) and known.object_ref is None
    return replace(void, object_ref=None) if foreign else void


async def _closed_days(counter: Counter, days: set[date]) -> set[date]:
    if counter.period.closed:
        return days
    around = {day: calendar_periods(day) for day in days}
    periods = await read_periods(counter.draft, counter.key, set().union(*around.values()))
    closed = {name for name, period in periods.items() if period.closed}
    return {day for day in days if not closed.isdisjoint(around[day])}


def _is_new(number: ImportNumber, known: NumberChange | None, *, force: bool) -> bool:
    """A released counter is free for the document that really has it."""
    if known is None or isinstance(known, Cancel | Reclaim):
        return True
    if isinstance(known, Reserve):
        raise DocumentRefused(f"{known.value} is held by reservation {known.reservation}")
    same = (known.value, known.day) == (number.value, number.day)
    if same and number.object_ref in (None, known.object_ref):
        if isinstance(known, Issue | Commit) and not (number.object_ref or force):
            # On the day of the move, the old and the new system may both have issued this number.
            raise DocumentRefused(
                f"{known.value} was issued here on {known.day}, and no object shows that this is "
                f"the same document; {IF_MEANT}"
            )
        return False
    owner = ":".join(known.object_ref) if known.object_ref else "no object"
    raise DocumentRefused(
        f"counter {number.counter} is in use as {known.value}, dated {known.day}, for {owner}"
    )


async def _require_free(counter: Counter, number: ImportNumber, closed: set[date]) -> None:
    if number.day in closed:
        raise DocumentRefused(f"the period of {number.day} is closed")
    counter.require_fits(number.value)
    require_in_range(counter.key, counter.definition, number.counter)
    if holder := await counter.holders.find(number.counter, number.value):
        raise DocumentRefused(f"{number.value} was printed before, in period {holder.period}")
    if number.object_ref and (bound := await number_of_object(counter.draft, number.object_ref)):
        raise DocumentRefused(has_a_number(bound))
