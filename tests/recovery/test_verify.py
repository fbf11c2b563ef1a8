import asyncio
import logging
from datetime import date

import pytest

import sequencer
from sequencer.recovery import scratch
from sequencer.recovery.appender import Appender
from storage_adapters.events.document_changes import Define, Definition, Import, Issue
from storage_adapters.events.event import IdempotencyKey, decode_event, encode_event
from storage_adapters.ports import START, Access
from tests.recovery import harm
from tests.recovery.harm import admin_of, fill, findings, is_clean, on_sql
from tests.support.chains import chain
from tests.support.faults import until


async def write(deployment, *events):
    """A whole chain of events with these fields, however wrong their numbers are."""
    async with harm.storage_of(deployment, access=Access.CREATE) as (log, _):
        appender = Appender(log, 0, START, 1)
        for offset, fields in enumerate(events, 1):
            [entry] = chain(1, **{"wlog_offset": offset, "numbers": {}} | fields)
            await appender.link(decode_event(entry))
        await appender.flush()


def ticket(first, last=None, **fields):
    return {"numbers": {"ticket": (first, last or first)}, **fields}


def invoice(counter, value=None):
    change = Issue("invoice", "all", counter, value or str(counter), date(2026, 1, 1), 0)
    return {"documents": [change]}


async def test_a_healthy_deployment_is_clean_even_if_the_state_spills(deployment, monkeypatch):
    monkeypatch.setattr(scratch, "_MAX_VALUES", 0)
    await harm.trade(deployment, ["acme", "a\0/b", "ü"], partitions=2)
    assert await is_clean(deployment)
    async with admin_of(deployment) as admin:
        status = await admin.status()
    assert sum(each.head for each in status) == 21
    assert {(each.state, each.lag) for each in status} == {("ok", 0)}


async def test_live_writers_cause_no_findings(deployment):
    async with deployment.connect(flush_interval_seconds=0.001) as seq:
        done = False

        async def issue():
            while not done:
                await asyncio.gather(*(seq.next(n, "ticket") for n in range(40)))

        await asyncio.gather(*(seq.next(n, "ticket") for n in range(1500)))
        writer = asyncio.create_task(issue())
        compared = [await is_clean(deployment) for _ in range(2)]
        done = True
        await writer
        assert all(compared)
        assert await seq.last_value(0, "ticket") > 2


@on_sql
async def test_each_kind_of_damage_to_the_log_is_one_range(deployment):
    await fill(deployment, 20)
    harm.delete(deployment, 3, 5)
    harm.alter(deployment, 8, "acme", "acne")
    harm.alter(deployment, 9, "acme", "acne")
    harm.alter(deployment, 12, "{", "<")
    harm.delete(deployment, 19)
    found = await findings(deployment)
    assert [each[1:] for each in found if each[0] == "critical"] == [
        ("cut_tail", 19, 20),
        ("missing_events", 3, 5),
        ("altered_events", 8, 9),
        ("undecodable_events", 12, 12),
    ]
    assert {("warning", "missing_numbers", 3, 5), ("warning", "missing_wlog_offsets", 8, 9)} < set(
        found
    )
    assert await findings(deployment, skip=2, limit=3) == found[2:5]
    assert await findings(deployment, first=13, last=18) == [found[0]]
    assert ("critical", "missing_events", 3, 4) in await findings(deployment, first=2, last=4)


async def test_an_event_altered_together_with_its_digest_breaks_the_link(embedded):
    await fill(embedded, 3)
    async with harm.storage_of(embedded) as (log, _):
        [[_, entry, _]] = [page async for page in log.read(0, 1)]
    event = decode_event(entry)
    event.actor = "nobody"
    forged = encode_event(event)
    action = f"UPDATE plog SET event = '{forged.data.decode()}', digest = '{forged.digest}'"
    harm.on_events(embedded, action, "{offset} = 2")
    assert await findings(embedded) == [("critical", "broken_link", 2, 3)]


async def test_a_kept_head_shows_a_log_and_a_store_that_went_back_together(embedded):
    await fill(embedded)
    async with admin_of(embedded) as admin:
        heads = [(await admin.status())[0].head_digest]
    assert await findings(embedded, heads=heads) == []
    harm.delete(embedded, 8)
    await harm.lose_store(embedded)
    assert await findings(embedded) == []
    assert await findings(embedded, heads=heads) == [("critical", "cut_tail", 8, 10)]
    await fill(embedded, 5)
    assert await findings(embedded, heads=heads) == [("critical", "other_history", 10, 10)]


@pytest.mark.parametrize(
    ("events", "expected"),
    [
        ([ticket(1), ticket(10**9 + 2)], [("warning", "missing_numbers", 2, 10**9 + 1)]),
        ([ticket(1), ticket(1000, jumps=["ticket"])], []),
        ([ticket(1, 5), ticket(4, 7)], [("critical", "duplicate_numbers", 4, 5)]),
        ([ticket(1, 7), ticket(5)], [("critical", "decreasing_numbers", 5, 5)]),
        ([{}, {"wlog_offset": 1}], [("critical", "duplicate_numbers", 1, 1)]),
        ([invoice(1), invoice(4)], [("warning", "missing_numbers", 2, 3)]),
        ([invoice(1), invoice(2), invoice(1)], [("critical", "duplicate_numbers", 1, 1)]),
        ([invoice(1, "A"), invoice(2, "A")], [("critical", "duplicate_values", 2, 2)]),
        ([{"documents": [Import("invoice", "all", 40, date.min, "old")]}, invoice(41)], []),
        (
            [{"documents": [Define("invoice", Definition("{0}", first=7), "tenant")]}, invoice(7)],
            [],
        ),
    ],
)
async def test_numbers_are_checked_in_a_whole_chain(embedded, events, expected):
    await write(embedded, *events)
    assert await findings(embedded) == expected


async def test_a_receipt_that_the_store_has_dropped_is_no_finding(embedded):
    await write(embedded, {"key": IdempotencyKey("old", "", 5)}, {"time_ms": 10})
    async with admin_of(embedded) as admin:
        await admin.rebuild()
    assert not any(key.startswith("k") for key in await harm.contents(embedded))
    assert await is_clean(embedded)


async def test_findings_are_logged_and_critical_ones_alert_even_if_the_hook_fails(embedded, caplog):
    await fill(embedded)
    harm.delete(embedded, 3, 5)
    alerts = []

    def hook(finding):
        alerts.append(finding.kind)
        raise OSError("no mail server")

    async with admin_of(embedded, alert_hook=hook) as admin:
        report = await admin.verify()
    assert (report.critical, report.warning, alerts) == (1, 2, ["missing_events"])
    warned = [each.kind for each in caplog.records if each.levelno == logging.WARNING]
    assert warned == [each.kind for each in report.findings]
    assert "the alert hook failed" in caplog.text


async def test_a_connection_verifies_periodically(embedded):
    await fill(embedded)
    alerts = []

    async def hook(finding):
        alerts.append(finding)

    async with embedded.connect(verify_interval_seconds=0.01, alert_hook=hook):
        harm.delete(embedded, 3, 3)
        await until(lambda: alerts)
    assert (alerts[0].kind, alerts[0].first) == ("missing_events", 3)
    with pytest.raises(sequencer.InvalidInput, match="cannot be loaded"):
        await fill(embedded, alert_hook="no_such_module:alert")
