import asyncio
import logging
import re
from pathlib import Path

import pytest
from prometheus_client import REGISTRY
from prometheus_client.metrics import MetricWrapperBase

import sequencer
from sequencer import metrics
from storage_adapters.ports import START, Checkpoint
from tests.recovery import harm
from tests.support.chains import chain, read_all
from tests.support.faults import NEVER_FLUSH, Gate, connect_to


@pytest.fixture
def metric(name):
    labels = {"name": name, "partition": "0"}
    return lambda metric: REGISTRY.get_sample_value(f"sequencer_{metric}", labels)


async def test_metrics_count_what_happened(log, store, name, metric):
    async with connect_to(log, store, name=name, **NEVER_FLUSH) as seq:
        await asyncio.gather(*(seq.next("acme", "ticket") for _ in range(3)))
        await seq.next("acme", "ticket")
        assert (metric("head_offset"), metric("checkpoint_lag_events")) == (4, 4)
        assert (metric("group_size_events_count"), metric("group_size_events_sum")) == (2, 4)
        assert (metric("cache_hits_total"), metric("cache_misses_total")) == (1, 1)
        assert (metric("append_seconds_count"), metric("actualizations_total")) == (2, 1)
        await log.append(0, await log.head(0), chain(1, await log.head(0)))
        assert await seq.next("acme", "ticket") == 6
        assert (metric("conflicts_total"), metric("numbers_issued_total")) == (1, 5)
    assert metric("checkpoint_lag_events") == 0


def test_the_manual_lists_every_metric():
    page = (Path(__file__).parents[2] / "docs/observability.md").read_text("utf-8")
    listed = re.findall(r"^\| `(sequencer_\w+?)(?:_total)?` \| (\w+)", page, re.M)
    values = (getattr(each, "_gauge", each) for each in vars(metrics).values())
    defined = [each for each in values if isinstance(each, MetricWrapperBase)]
    assert set(listed) == {(one.name, one.type) for each in defined for one in each.describe()}


async def test_a_busy_refusal_is_counted(log, store, name, metric):
    log.before_append = gate = Gate()
    async with connect_to(log, store, name=name, max_queued_commands=1) as seq:
        first = asyncio.create_task(seq.next("acme", "ticket"))
        await gate.reached.wait()
        with pytest.raises(sequencer.Busy):
            await seq.next("acme", "ticket")
        gate.opened.set()
        await first
    assert metric("busy_refusals_total") == 1


async def test_gaps_are_those_of_the_last_verify(embedded, metric):
    await harm.fill(embedded)
    harm.delete(embedded, 3, 5)
    for _ in range(2):
        await harm.findings(embedded)
        assert (metric("gaps"), metric("critical_findings")) == (3, 1)
    async with harm.admin_of(embedded) as admin:
        await admin.resume("disk failed")
        await admin.verify()
    assert (metric("gaps"), metric("critical_findings")) == (0, 0)


async def test_issue_is_logged_at_debug_recovery_at_info_and_violations_at_error(embedded, caplog):
    caplog.set_level(logging.DEBUG, "sequencer")
    await harm.fill(embedded, 2)
    await harm.lose_store(embedded)
    await harm.tickets(embedded)
    harm.delete(embedded, 3)
    with pytest.raises(sequencer.LogMismatch):
        await harm.tickets(embedded)
    lines = [f"{each.levelname} {each.getMessage()}" for each in caplog.records]
    for level, text in [("DEBUG", "issued event 1"), ("INFO", "1 to 3"), ("ERROR", "is stopped")]:
        assert any(line.startswith(level) and text in line for line in lines)


async def test_an_append_out_of_order_is_refused_and_logged(deployment, caplog):
    caplog.set_level(logging.INFO, "sequencer")
    await harm.fill(deployment, 2)
    async with harm.storage_of(deployment) as (log, _):
        head = await log.head(0)
        caplog.clear()
        assert await log.append(0, START, chain(3)) is None
        with pytest.raises(sequencer.InvalidInput):
            await log.append(0, head, chain(1, Checkpoint(head.offset + 1, head.digest)))
        assert caplog.text.count("refused") == 2
        assert len(await read_all(log)) == 2
