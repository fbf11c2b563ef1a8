"""The comparison. It runs beside writers, because of the order in which it reads.

1. The log. A number that is committed by now has its row, unless that was deleted.
2. The rows. Each number in them was reserved before its row was committed.
3. The rest of the log, which so knows every number of step 2, and every void of step 1.
"""

import json
import time
from collections.abc import Callable, Collection, Iterable
from contextlib import closing
from datetime import date
from functools import lru_cache
from itertools import groupby, islice

from msgspec import Struct

from sequencer.documents.frameworks import AdoptNumbers, PreviewAdoption
from sequencer.documents.importing.history import MAX_DOCUMENTS_PER_COMMAND, PastDocument
from sequencer.documents.operation import check_object_ref
from sequencer.errors import DocumentRefused, InvalidInput
from sequencer.orm.claims.issuer import Issuer
from sequencer.orm.reconciling.ledger import Adoptable, AppRow, Ledger, Logged, StoredRow
from sequencer.series.periods import day_of, has_period, period_of, periods_around
from sequencer.series.printed_day import hides_its_counter, printed_day
from sequencer.series.reading import read_number
from storage_adapters.events.document_changes import Definition, ObjectRef

_MAX_LISTED = 1000
_REASON = "adopted from the application's table"


class Reconciled(Struct, kw_only=True):
    """What a comparison of the application's rows with the log has found."""

    #: How many rows were compared.
    rows: int = 0
    #: How many of them were brought into the log, or would be in a dry run.
    adopted: int = 0
    #: How many differences remain.
    count: int = 0
    #: The first 1,000 of them, each as a sentence that names its number.
    differences: list[str] = []


class Reconciler(Struct, kw_only=True, dict=True):
    issuer: Issuer
    series: Collection[str]
    #: None stands for all.
    tenants: Collection[str] | None = None
    adopt: bool = False
    dry_run: bool = False
    #: Whether to pass over numbers that the series does not print.
    ignore_other_formats: bool = False
    #: Called with each difference as it is found.
    tell: Callable[[str], object] = lambda difference: None
    #: Counts the rows that `adopt` would have tried to bring in, had it been set.
    unadopted: int = 0
    #: Counts the rows whose numbers the series does not print, whether they are ignored or not.
    in_other_formats: int = 0

    def run(self, rows: Iterable[AppRow]) -> Reconciled:
        """`rows` must not have been read yet. It may call `report` for one that is unreadable."""
        self._result = Reconciled()
        self._definition = lru_cache(1024)(self._find_definition)
        with closing(Ledger()) as self._ledger:
            position = self._read_log(None, early=True)
            self._result.rows = self._ledger.add_rows(
                row for row in rows if self._wants(row.tenant)
            )
            self._read_log(position, early=False)
            for row in self._ledger.rows():
                self._compare(row)
            for tenant, series, period, value, ref in self._ledger.without_row():
                whose = f"; the log has it for {_named(ref)}" if ref else ""
                self.report(
                    f"{value!r} of tenant {tenant!r} is committed in period {period} of series "
                    f"{series!r}, but no row has it{whose}"
                )
            self._adopt_all()
        return self._result

    def report(self, difference: str) -> None:
        self._result.count += 1
        if self._result.count <= _MAX_LISTED:
            self._result.differences.append(difference)
        self.tell(difference)

    def _wants(self, tenant: str) -> bool:
        return self.tenants is None or tenant in self.tenants

    def _read_log(self, position: str | None, *, early: bool) -> str | None:
        for batch in self.issuer.log.batches(position):
            position = batch.position
            for event in batch.events:
                for change in event.documents if self._wants(event.workspace) else ():
                    if change["series"] in self.series:
                        self._ledger.add_change(event.workspace, change, early=early)
        return position

    def _find_definition(self, tenant: str, series: str) -> Definition | None:
        logged = self._ledger.last_define(tenant, series)
        if logged and (logged.source == "tenant" or series not in self.issuer.definitions):
            return logged.definition
        return self.issuer.definitions.get(series)

    def _compare(self, row: StoredRow) -> None:
        definition = self._definition(row.tenant, row.series)
        day = day_of(definition, row.at, 0) if definition and row.at else None

        def holds_its_date(number: Logged) -> bool:
            if definition is None or day is None:
                return True
            if has_period(definition, number.period):
                return period_of(definition, day) == number.period
            return number.period in periods_around(day)  # It is from before a change of reset.

        def is_its_own(number: Logged) -> bool:
            return row.object is not None and number.object == row.object

        numbers = [
            each
            for each in self._ledger.printed_as(row)
            if not each.per_period or is_its_own(each) or holds_its_date(each)
        ]
        if not numbers:
            self._compare_stranger(row, definition, day)
            return
        number = max(numbers, key=lambda each: (is_its_own(each), each.holder is None))
        if number.holder is not None:
            self._differs(row, f"but so has {number.holder}")
            return
        self._ledger.note_holder(number, row)
        if not holds_its_date(number):
            self._differs(row, f"and the date {day}, but the log has it in period {number.period}")
        elif other := _other_of_its_type(number.object, row.object):
            self._differs(row, f"but the log has it for {other}")

    def _compare_stranger(
        self, row: StoredRow, definition: Definition | None, day: date | None
    ) -> None:
        """For a row whose number the log lacks."""
        repeats = definition is not None and definition.unique_within == "period"
        if definition is None or (repeats and day is None):
            lacking = "its series is not defined" if definition is None else "the row has no date"
            self._differs(row, f"which the log lacks; {lacking}, so its period is unknown")
            return
        near = day or day_of(definition, None, int(time.time() * 1000))
        counter, printed = _counter_of(definition, near, row.value)
        is_foreign = printed is None and not hides_its_counter(definition, row.value)
        self.in_other_formats += is_foreign
        if is_foreign and self.ignore_other_formats:
            return
        if earlier := self._ledger.note_stranger(row, period_of(definition, near) * repeats):
            self._differs(row, f"but so has {earlier}")
            return
        bound = self._ledger.of_object(row) if row.object else []
        others = [tenant for tenant, value in bound if value == row.value and tenant != row.tenant]
        if printed is None:
            self._differs(row, f"which the log lacks, and which does not fit {definition.format!r}")
        elif self.adopt:
            if any(tenant == row.tenant for tenant, _ in bound):
                row = row._replace(object=None)  # The log keeps an object's first number.
            self._ledger.note_adoptable(Adoptable(row, day or printed, printed), counter)
        elif others:
            self._differs(row, f"which the log gave to tenant {others[0]!r}")
        else:
            self.unadopted += 1
            self._differs(row, "which the log lacks")

    def _differs(self, row: StoredRow, how: str) -> None:
        self.report(f"{row.name} of tenant {row.tenant!r} has {row.value!r}, {how}")

    def _adopt_all(self) -> None:
        for _, found in groupby(self._ledger.adoptable(), key=lambda each: each.row[:2]):
            while batch := list(islice(found, MAX_DOCUMENTS_PER_COMMAND)):
                outcomes = self._send(PreviewAdoption, batch)
                for each, outcome in zip(batch, outcomes, strict=True):
                    if isinstance(outcome, str):
                        self._differs(each.row, f"which cannot be adopted: {outcome}")
                self._adopt([b for b, o in zip(batch, outcomes, strict=True) if type(o) is not str])

    def _adopt(self, batch: list[Adoptable]) -> None:
        """One by one if the batch is refused, as when two of its numbers share a counter."""
        try:
            if batch and not self.dry_run:
                self._send(AdoptNumbers, batch)
        except DocumentRefused as error:
            if len(batch) == 1:
                self._differs(batch[0].row, f"which cannot be adopted: {error}")
            for each in batch if len(batch) > 1 else ():
                self._adopt([each])
        else:
            self._result.adopted += len(batch)

    def _send(self, command: type[AdoptNumbers], batch: list[Adoptable]) -> list[object]:
        tenant, series = batch[0].row[:2]
        operation = command(
            series,
            [PastDocument(row.value, day.isoformat(), _object_of(row)) for row, day, _ in batch],
            _REASON,
            force=True,
            printed_on={
                n: each.printed for n, each in enumerate(batch) if each.printed != each.day
            },
            definition=self.issuer.carried(series),
        )
        outcomes: list[object] = json.loads(self.issuer.log.send(tenant, operation))
        return outcomes


def _counter_of(definition: Definition, near: date, value: str) -> tuple[int, date | None]:
    """The number's counter, and the closest day on which the series prints just this text."""
    if counter := _read(definition, near, value):
        return counter, near
    if (day := printed_day(definition, near, value)) and (counter := _read(definition, day, value)):
        return counter, day
    return 0, None


def _read(definition: Definition, day: date, value: str) -> int:
    """The counter, or 0. `read_number` alone would take 7 for 0007, as a spreadsheet means it."""
    try:
        counter, printed = read_number(definition, day, value)
    except (InvalidInput, DocumentRefused):
        return 0
    return counter if printed == value else 0


def _object_of(row: StoredRow) -> ObjectRef | None:
    return check_object_ref(json.loads(row.object)) if row.object else None


def _other_of_its_type(logged: str | None, own: str | None) -> str | None:
    """A number may well be bound to an object of another type, such as the invoice's order."""
    if logged and own and logged != own and json.loads(logged)[0] == json.loads(own)[0]:
        return _named(logged)
    return None


def _named(ref: str) -> str:
    return "{} {!r}".format(*json.loads(ref))
