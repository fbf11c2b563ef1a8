"""Each finding of the simulator: the seed, and, since seeds drift, a direct test."""

from datetime import date

import pytest

import sequencer
from simulation.run import run_seed


def test_the_seed_on_which_a_listing_met_a_change_of_reset():
    assert run_seed(306).violation is None


@pytest.mark.parametrize(
    ("before", "period", "after"),
    [
        ("never", "all", "yearly"),
        ("yearly", "2026", "never"),
        ("yearly", "2026", "fiscal_yearly"),
        ("fiscal_yearly", "FY2026", "monthly"),
        ("monthly", "2026-06", "daily"),
        ("daily", "2026-06-01", "yearly"),
    ],
)
async def test_a_period_can_be_listed_during_and_after_a_change_of_reset(before, period, after):
    async with sequencer.connect("memory://") as seq:
        docs = seq.documents

        async def define(reset):
            fiscal = reset == "fiscal_yearly"
            await docs.define(
                "acme",
                "invoice",
                format="{FY}-{000}" if fiscal else "{YYYY}{MM}{DD}-{000}",
                reset=reset,
                fiscal_year_start_month=4 if fiscal else None,
            )

        await define(before)
        issued = [await docs.issue("acme", "invoice", at=date(2026, 6, 1)) for _ in range(2)]
        listing = docs.numbers("acme", "invoice", period)
        first = await anext(listing)
        await define(after)
        assert [first, *[number async for number in listing]] == issued
        assert [number async for number in docs.numbers("acme", "invoice", period)] == issued


@pytest.mark.parametrize("seed", [32993, 166379])
def test_the_seeds_on_which_a_failover_raised_a_false_alarm(seed):
    assert run_seed(seed).violation is None


@pytest.mark.parametrize("seed", [28439, 96373])
def test_the_seeds_on_which_a_released_counter_came_back_in_another_year(seed):
    assert run_seed(seed).violation is None


async def test_a_counter_issued_again_in_another_year_is_found_by_its_new_value_alone():
    async with sequencer.connect("memory://") as seq:
        docs = seq.documents
        await docs.define("acme", "invoice", format="{YYYY}-{000}")
        held = await docs.reserve("acme", "invoice", at=date(2026, 12, 31))
        await docs.cancel("acme", held.id, reason="draft deleted")
        assert (await docs.find("acme", "invoice", "2026-001")).status == "cancelled"
        again = await docs.issue("acme", "invoice", at=date(2027, 1, 1))
        assert await docs.find("acme", "invoice", "2027-001") == again
        assert await docs.find("acme", "invoice", "2026-001") is None
        assert [entry.value async for entry in docs.audit("acme")][1:] == [
            *("2026-001", "2026-001", "2027-001")
        ]
