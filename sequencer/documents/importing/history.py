"""The command that records documents which were numbered elsewhere. Its fields are its payload."""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from datetime import date
from typing import ClassVar

from msgspec import Struct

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
from sequencer.errors import DocumentRefused, InvalidInput
from sequencer.inputs import check_integer, check_text
from sequencer.processor.draft import Draft
from sequencer.series.definitions import MAX_VALUE_LENGTH
from sequencer.series.periods import calendar_periods, day_of, period_of
from sequencer.series.reading import read_number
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
)

#: This many documents fit into one event, however long their texts are.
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


def unique_keys(series: str, document: PastDocument, placed: Placed) -> list[Hashable]:
    """What no two documents of a tenant may share."""
    scope = placed.period if placed.per_period else None
    keys: list[Hashable] = [(series, placed.period, placed.counter), (series, scope, placed.value)]
    return [*keys, document.object_ref] if document.object_ref else keys


class ImportNumbers(SeriesOperation, frozen=True):
    """Records all of the documents, or none."""

    name: ClassVar[str] = "documents.import_numbers"
    documents: list[PastDocument]
    reason: str
    force: bool = False

    def needs(self, workspace: str) -> Iterable[str]:
        refs = (each.object_ref for each in self.documents[:MAX_DOCUMENTS_PER_COMMAND])
        objects = (object_key(workspace, ref) for ref in refs if ref)
        return [series_key(workspace, self.series), *objects]

    async def run(self, draft: Draft) -> list[Placed | str]:
        outcomes, changes = await self._plan(draft)
        keys: list[Hashable] = []
        for document, outcome in zip(self.documents, outcomes, strict=True):
            if isinstance(outcome, str):
                raise DocumentRefused(outcome)
            keys += unique_keys(self.series, document, outcome)
        if len(set(keys)) < len(keys):
            raise DocumentRefused("two of the documents share a number or an object")
        for change in changes:
            draft.change(change)
        return outcomes

    async def _plan(self, draft: Draft) -> tuple[list[Placed | str], list[ImportNumber | Import]]:
        """Each document's place or what is wrong with it, and the changes to make."""
        check_integer("count of documents", len(self.documents), 1, MAX_DOCUMENTS_PER_COMMAND)
        check_reason(self.reason)
        series = await read_series(draft, self.series)
        definition = definition_of(draft, self.series, series)
        today = day_of(definition, None, draft.time_ms)
        outcomes: dict[int, Placed | str] = {}
        periods: defaultdict[str, dict[int, ImportNumber]] = defaultdict(dict)
        for n, document in enumerate(self.documents):
            try:
                day = day_of(definition, document.at, draft.time_ms)
                if day > today and not self.force:
                    raise InvalidInput(f"{day} is in the future; {IF_MEANT}")
                text = check_text("number", document.value, MAX_VALUE_LENGTH)
                number = ImportNumber(
                    self.series,
                    period_of(definition, day),
                    *read_number(definition, day, text),
                    day,
                    issued_ms=draft.time_ms,
                    object_ref=document.object_ref and check_object_ref(document.object_ref),
                    reason=self.reason,
                    per_period=definition.unique_within == "period",
                )
                periods[number.period][n] = number
            except (DocumentRefused, InvalidInput) as error:
                outcomes[n] = str(error)
        changes: list[ImportNumber | Import] = []
        for name, numbers in periods.items():
            counter = await Counter.open(draft, self.series, series, period=name)
            changes += await _place(counter, numbers, outcomes, force=self.force)
        return [outcomes[n] for n in range(len(self.documents))], changes


class PreviewNumbers(ImportNumbers, frozen=True):
    """Gives each document's place, or the text of its error."""

    name: ClassVar[str] = "documents.preview_numbers"
    query: ClassVar[bool] = True

    async def run(self, draft: Draft) -> list[Placed | str]:
        return (await self._plan(draft))[0]


async def _place(
    counter: Counter,
    numbers: dict[int, ImportNumber],
    outcomes: dict[int, Placed | str],
    *,
    force: bool,
) -> list[ImportNumber | Import]:
    """Note the outcome for each of one period's numbers, and return the changes."""
    draft, last = counter.draft, counter.period.last
    await counter.holders.load(number.value for number in numbers.values())
    counters = (number.counter for number in numbers.values() if number.counter <= last)
    await draft.load(number_key(draft.workspace, counter.key, counter.name, n) for n in counters)
    closed = await _closed_days(counter, {number.day for number in numbers.values()})
    changes: list[ImportNumber] = []
    for n, number in numbers.items():
        try:
            known = await counter.number(number.counter) if number.counter <= last else None
            if new := _is_new(number, known, force=force):
                await _require_free(counter, number, closed)
                changes.append(number)
            place = (number.period, number.counter, number.value, number.per_period)
            reusable = number.counter in counter.period.free
            outcomes[n] = Placed(*place, before=counter.last, new=new, reusable=reusable)
        except DocumentRefused as error:
            outcomes[n] = str(error)
    if changes and counter.last > max(last, *(number.counter for number in changes)):
        # The imported numbers lie below the series' `first`. Without this change, the period would
        # go on after the highest of them, and not at `first`.
        day = max(number.day for number in changes)
        return [*changes, Import(counter.key, counter.name, counter.last, day, BELOW_FIRST)]
    return [*changes]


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
