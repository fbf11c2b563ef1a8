"""`expected_wlog_offset`: of several racers one wins."""

import asyncio

import pytest

import sequencer
from sequencer import InvalidInput, WLogConflict
from tests.app.crm import app


def register(seq, expected, key=None):
    return seq.execute("acme", "register", {}, idempotency_key=key, expected_wlog_offset=expected)


async def test_one_racer_wins_and_its_retry_gets_the_receipt(deployment):
    async with deployment.connect(app=app) as one, deployment.connect(app=app) as other:
        for last in range(3):
            racers = [register(seq, last, f"{last}-{n}") for n, seq in enumerate([one, other] * 3)]
            ends = await asyncio.gather(*racers, return_exceptions=True)
            [(n, won)] = [each for each in enumerate(ends) if type(each[1]) is not WLogConflict]
            assert (won.result, won.wlog_offset) == (last + 1, last + 1)
            assert await register(other, last, f"{last}-{n}") == won


async def test_a_writer_that_is_behind_judges_by_the_log(embedded):
    async with embedded.connect(app=app) as one, embedded.connect(app=app) as other:
        await register(one, 0)
        await register(other, 1)
        assert (await register(one, 2)).wlog_offset == 3
        with pytest.raises(WLogConflict, match="is 3, not 2"):
            await register(other, 2)
        with pytest.raises(WLogConflict, match="is 3, not 4"):
            await register(other, 4)


@pytest.mark.parametrize("wrong", [-1, True, "0", 0.0, 2**63])
async def test_a_wrong_offset_is_refused(wrong):
    async with sequencer.connect("memory://", app=app) as seq:
        with pytest.raises(InvalidInput, match="expected WLog offset"):
            await register(seq, wrong)


def test_a_blocking_call_takes_it(embedded):
    with sequencer.connect_blocking(embedded.log, app=app) as seq:
        assert register(seq, 0).wlog_offset == 1
        with pytest.raises(WLogConflict):
            register(seq, 0)
