"""Changes of reset: no value twice, no jump that nobody chose, and closed days stay closed."""

import asyncio
import sys
from collections import defaultdict
from contextlib import AsyncExitStack
from datetime import UTC, date, datetime, timedelta
from functools import cache
from itertools import groupby
from random import Random

import pytest

import sequencer
from tests.support.faults import HookedLog, HookedStore, connect_to

YEARLY = {"format": "INV-{YYYY}-{0000}", "reset": "yearly"}
MONTHLY = {"format": "INV-{YYYY}-{MM}-{0000}", "reset": "monthly"}
FISCAL = {"format": "F{FY}-{0000}", "reset": "fiscal_yearly", "fiscal_year_start_month": 4}
SIXTH = {"fiscal_year_start_day": 6}
WEEKLY = {"format": "W{GGGG}-{WW}-{0000}", "reset": "weekly"}


async def define(docs, definition, **more):
    await docs.define("acme", "inv", **definition | more)


async def issue(docs, day=None):
    return (await docs.issue("acme", "inv", at=day and date.fromisoformat(day))).value


async def move_in(docs, last, period=None):
    return await docs.import_counter("acme", "inv", last, period=period, reason="moved in")


def set_day(clock, day):
    clock.now = datetime(day.year, day.month, day.day, 12, tzinfo=UTC).timestamp()


async def test_a_change_that_is_undone_leaves_no_trace(docs):
    await define(docs, YEARLY)
    await move_in(docs, 5000, 2025)
    assert await issue(docs) == "INV-2026-0001"
    await define(docs, MONTHLY)
    assert await docs.peek("acme", "inv") == "INV-2026-03-0002"
    assert await docs.get_current_sequence("inv", "acme") == "INV-2026-0001"
    await define(docs, YEARLY)
    assert await issue(docs) == "INV-2026-0002"


async def test_an_import_from_before_the_definition_reaches_no_later_year(docs, clock):
    await move_in(docs, 5000)
    await define(docs, YEARLY)
    set_day(clock, date(2028, 6, 2))
    assert await issue(docs) == "INV-2028-0001"
    await define(docs, MONTHLY)
    assert await issue(docs) == "INV-2028-06-0002"


async def test_an_import_for_the_last_fiscal_year_does_not_reach_this_one(docs, clock):
    set_day(clock, date(2026, 6, 2))
    await define(docs, FISCAL)
    await move_in(docs, 5000, "FY2025")
    assert await issue(docs) == "F2026-0001"
    await define(docs, MONTHLY)
    assert await issue(docs) == "INV-2026-06-0002"
    assert await issue(docs, "2026-02-01") == "INV-2026-02-5001"


@pytest.mark.parametrize("kept", [SIXTH, {}])
async def test_an_import_covers_a_fiscal_year_to_its_last_day_in_mid_month(docs, clock, kept):
    set_day(clock, date(2026, 4, 5))
    await define(docs, FISCAL | SIXTH)
    await move_in(docs, 5000)
    set_day(clock, date(2026, 4, 8))
    assert await issue(docs) == "F2026-0001"
    daily = {"format": "{YY}{MM}{DD}-{0}", "reset": "daily", "fiscal_year_start_month": 4}
    await define(docs, daily | kept)
    assert await issue(docs, "2026-04-03") == "260403-5001"
    assert await issue(docs, "2026-04-09") == "260409-1"


async def test_an_import_holds_when_the_series_goes_back_to_an_earlier_reset(docs):
    await define(docs, MONTHLY, reset="yearly")
    await issue(docs)
    await define(docs, MONTHLY)
    await move_in(docs, 500)
    await define(docs, MONTHLY, reset="yearly")
    assert await issue(docs) == "INV-2026-03-0501"


async def test_a_year_starts_after_the_import_of_any_of_its_months(docs):
    await define(docs, MONTHLY)
    await issue(docs, "2026-01-05")
    await move_in(docs, 500, "2026-03")
    await define(docs, YEARLY)
    assert await issue(docs) == "INV-2026-0501"


async def test_a_first_value_that_changes_with_the_reset_counts(docs):
    await define(docs, YEARLY)
    await issue(docs)
    await define(docs, MONTHLY, first=1000)
    assert await issue(docs) == "INV-2026-03-1000"
    assert [period.imported for period in await docs.report("acme", "inv")] == [[], []]


@pytest.mark.parametrize(
    ("old", "closed", "new", "last_closed_day"),
    [
        (YEARLY, "2025", MONTHLY, "2025-12-31"),
        (MONTHLY, "2026-01", YEARLY, "2026-01-31"),
        (FISCAL, "FY2024", YEARLY, "2025-03-31"),
        (FISCAL, "FY2024", FISCAL | {"fiscal_year_start_month": 2}, "2025-03-31"),
        (FISCAL | SIXTH, "FY2024", YEARLY, "2025-04-05"),
        (FISCAL | SIXTH, "FY2024", FISCAL, "2025-04-05"),
        (WEEKLY, "2026-W01", MONTHLY, "2026-01-04"),
        (MONTHLY, "2025-12", WEEKLY, "2025-12-31"),
    ],
)
async def test_closed_days_stay_closed(docs, old, closed, new, last_closed_day):
    await define(docs, old)
    await docs.close_period("acme", "inv", closed)
    await define(docs, new)
    await issue(docs, str(date.fromisoformat(last_closed_day) + timedelta(1)))
    with pytest.raises(sequencer.DocumentRefused, match="is closed"):
        await issue(docs, last_closed_day)


async def test_a_released_number_is_reusable_only_under_its_own_reset(docs):
    await define(docs, YEARLY)
    await issue(docs)
    await docs.cancel("acme", (await docs.reserve("acme", "inv")).id, reason="why")
    assert await docs.get_current_sequence("inv", "acme") == "INV-2026-0001"
    await define(docs, MONTHLY)
    [year] = await docs.report("acme", "inv")
    assert (year.reusable, year.void) == ([], [(2, 2, "why")])
    await define(docs, YEARLY)
    [year] = await docs.report("acme", "inv")
    assert (year.reusable, year.void) == ([(2, 2, "why")], [])
    assert await issue(docs) == "INV-2026-0002"


async def test_a_cancellation_goes_by_the_settings_in_force(log, store, clock):
    def connect(gaps):
        return connect_to(log, store, clock=clock, series={"inv": YEARLY | {"gaps": gaps}})

    async with connect("monotonic_gaps_allowed") as seq:
        held = await seq.documents.reserve("acme", "inv")
    async with connect("strict_gapless") as seq:
        await seq.documents.cancel("acme", held.id, reason="why")
        assert await issue(seq.documents) == held.value


async def test_the_current_number_was_really_given(docs):
    await define(docs, YEARLY, first=1000)
    await move_in(docs, 500, 2024)
    assert await docs.get_current_sequence("inv", "acme") is None
    await issue(docs, "2025-05-05")
    await docs.cancel("acme", (await docs.reserve("acme", "inv")).id, reason="why")
    assert await docs.get_current_sequence("inv", "acme") == "INV-2025-1000"
    imported = (await docs.report("acme", "inv"))[0].imported
    assert imported == [(1, 500, "moved in"), (501, 999, "below the period's first counter")]


async def test_dates_stay_in_order_through_a_change_of_reset(docs):
    await define(docs, YEARLY, chronological=True)
    await issue(docs, "2026-03-10")
    await define(docs, MONTHLY, chronological=True)
    with pytest.raises(sequencer.DocumentRefused, match="dated 2026-03-10"):
        await issue(docs, "2026-03-09")
    assert await issue(docs, "2026-03-10") == "INV-2026-03-0002"


PERIOD_OF = {
    "never": lambda day: "all",
    "yearly": lambda day: f"{day:%Y}",
    "monthly": lambda day: f"{day:%Y-%m}",
    "daily": lambda day: f"{day:%Y-%m-%d}",
    "weekly": lambda day: f"{day:%G-W%V}",
    "fiscal_yearly": lambda day: f"FY{day.year - (day.month < 4)}",
    "mid_month": lambda day: f"FY{day.year - ((day.month, day.day) < (4, 20))}",
}


DAYS = [date(2024, 1, 1) + timedelta(n) for n in range(1900)]


@cache
def days_by_period(reset):
    periods = groupby(DAYS, PERIOD_OF[reset])
    return {period: frozenset(days) for period, days in periods}


class Ledger:
    """The naive model: every number, import and closing, with its days spelt out."""

    def __init__(self):
        self.values = set()  # All that were ever printed.
        self.held = set()  # Those that are committed or reserved.
        self.counters = defaultdict(list)  # By period.
        self.days = {}  # By period.
        self.imports = []  # The days, the last counter, and whether it raised its period.
        self.closed_days = set()
        self.passed_over = 0
        self.open = []
        self.released = set()  # Periods and counters.
        self.reused = 0

    def days_of(self, reset, day):
        period = PERIOD_OF[reset](day)
        return self.days.setdefault(period, days_by_period(reset)[period])

    def add(self, number, reset):
        days = self.days_of(reset, number.date)
        assert number.value not in self.held
        self.held.add(number.value)
        assert number.date not in self.closed_days
        imports = [(last, raised) for covered, last, raised in self.imports if covered & days]
        assert all(number.counter > last for last, raised in imports if raised)
        if (number.period, number.counter) in self.released:
            self.released.remove((number.period, number.counter))
            self.values.add(number.value)
            self.reused += 1
            return
        imported = max((last for last, _ in imports), default=0)
        if own := self.counters[number.period]:
            reached = own[-1]
            assert number.counter > reached
        else:
            sharing = [name for name in self.counters if self.days[name] & days]
            reached = max((n for name in sharing for n in self.counters[name]), default=0)
            overlapping = [self.days[name] for name in sharing]
            # An import counts for as long as its period may have lasted.
            imported = max(
                (last for c, last, _ in self.imports if any(c & d for d in overlapping)), default=0
            )
        stem = number.value.rpartition("-")[0]
        for counter in range(max(reached, imported) + 1, number.counter):
            assert f"{stem}-{counter}" in self.values
            self.passed_over += 1
        self.values.add(number.value)
        own.append(number.counter)


async def end_a_reservation(random, docs, ledger):
    held = ledger.open.pop(random.randrange(len(ledger.open)))
    if random.random() < 0.4:
        await docs.commit("acme", held.id, object_ref=("a", str(held.id)), late=True)
    else:
        await docs.cancel("acme", held.id, reason="why")
        ledger.held.remove(held.value)
        ledger.released.add((held.period, held.counter))


async def run_at_random(random, log, clock, mid_month):
    """Processes whose settings differ take turns on one log."""
    ledger, today = Ledger(), date(2025, 12, 20)
    async with AsyncExitStack() as stack:
        processes = []
        resets = sorted(PERIOD_OF.keys() - {"fiscal_yearly" if mid_month else "mid_month"})
        for reset in random.sample(resets, random.choice((2, 2, 3))):
            form = random.choice("AAB") + "{FY}/{YYYY}{MM}{DD}-{0}"
            definition = {
                "format": form,
                "reset": reset.replace("mid_month", "fiscal_yearly"),
                "fiscal_year_start_month": 4,
                "fiscal_year_start_day": 20 if mid_month else 1,
            }
            seq = connect_to(log, HookedStore(), clock=clock, series={"inv": definition})
            processes.append((reset, (await stack.enter_async_context(seq)).documents))
        for _ in range(50):
            today += timedelta(random.choice((0, 0, 0, 0, 0, 0, 1, 45)))
            set_day(clock, today)
            reset, docs = random.choice(processes)
            day = today - timedelta(random.choice((0, 0, 0, 0, 1, 45, 300)))
            period, action = PERIOD_OF[reset](day), random.random()
            if action < 0.06:
                last = random.choice((3, 100, 5000))
                moved = await move_in(docs, last, period)
                ledger.counters[period] += []
                covered = {each for each in ledger.days_of(reset, day) if each <= today}
                ledger.imports.append((covered, last, moved.after > moved.before))
            elif action < 0.12 and period != PERIOD_OF[reset](today):
                await docs.close_period("acme", "inv", period)
                ledger.closed_days |= ledger.days_of(reset, day)
            elif action > 0.8 and ledger.open:
                await end_a_reservation(random, docs, ledger)
            elif day in ledger.closed_days:
                with pytest.raises(sequencer.DocumentRefused, match="is closed"):
                    await docs.issue("acme", "inv", at=day)
            elif action > 0.6:
                ledger.open.append(await docs.reserve("acme", "inv", at=day))
                ledger.add(ledger.open[-1], reset)
            else:
                ledger.add(await docs.issue("acme", "inv", at=day), reset)
        assert not any(period.missing for period in await docs.report("acme"))
    return ledger


async def test_old_and_new_settings_alternate_as_the_naive_model_allows(clock):
    ledgers = [await run_at_random(Random(n), HookedLog(), clock, n % 2) for n in range(30)]
    assert any(ledger.passed_over for ledger in ledgers)
    assert any(ledger.reused for ledger in ledgers)
    assert any(ledger.closed_days for ledger in ledgers)


async def test_the_release_shares_a_log_through_changes_of_reset(release, tmp_path):
    url = f"sqlite:///{tmp_path}/numbers.db"

    def release_issues(reset):
        done = release.run(f"""
import datetime, sequencer
async with sequencer.connect({url!r}) as seq:
    await seq.documents.define("acme", "inv", format="{{YY}}{{MM}}-{{0}}", reset={reset!r})
    print(await seq.documents.issue("acme", "inv", at=datetime.date(2026, 3, 1)))""")
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    async def we_issue(reset):
        async with sequencer.connect(url) as seq:
            await define(seq.documents, {"format": "{YY}{MM}-{0}", "reset": reset})
            return await issue(seq.documents, "2026-03-01")

    issued = [release_issues("yearly"), await we_issue("monthly"), await we_issue("yearly")]
    issued += [release_issues("monthly"), await we_issue("yearly"), await we_issue("never")]
    assert issued == [f"2603-{n}" for n in range(1, 7)]
    for command in (["verify"], ["documents", "report"]):
        done = release.cli(*command, "--log", url)
        assert done.returncode == 0, done.stdout + done.stderr
    ours = [sys.executable, "-m", "sequencer", "verify", "--log", url]
    assert await (await asyncio.create_subprocess_exec(*ours)).wait() == 0


@pytest.mark.parametrize(
    ("first", "second", "who_goes_back"),
    [
        ("yearly", "monthly", "the release"),
        ("never", "daily", "the release"),
        ("yearly", "monthly", "we"),
        ("monthly", "yearly", "we"),
        ("daily", "never", "we"),
    ],
)
async def test_an_import_by_the_release_holds_under_an_earlier_reset(
    release, tmp_path, first, second, who_goes_back
):
    url, form = f"sqlite:///{tmp_path}/numbers.db", "{YY}{MM}{DD}-{0}"
    done = release.run(f"""
import datetime, sequencer
async with sequencer.connect({url!r}) as seq:
    docs = seq.documents
    await docs.define("acme", "inv", format={form!r}, reset={first!r})
    day = (await docs.issue("acme", "inv")).date
    await docs.cancel("acme", (await docs.reserve("acme", "inv", at=day)).id, reason="why")
    await docs.define("acme", "inv", format={form!r}, reset={second!r})
    await docs.import_counter("acme", "inv", 500, reason="moved in")
    if {who_goes_back == "the release"}:
        await docs.define("acme", "inv", format={form!r}, reset={first!r})
    print(day)""")
    assert done.returncode == 0, done.stderr
    async with sequencer.connect(url) as seq:
        await define(seq.documents, {"format": form, "reset": first})
        values = [await issue(seq.documents, done.stdout.strip()) for _ in range(2)]
        assert [value[7:] for value in values] == ["501", "502"]
        assert not any(period.missing for period in await seq.documents.report())
