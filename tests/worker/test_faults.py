"""Real worker processes that are killed, frozen, added and stopped, and servers that fail them."""

import asyncio

import pytest
from confluent_kafka.admin import AdminClient, NewTopic

import sequencer
from testbed.kafka import KafkaCluster
from testbed.redis import RedisServer
from tests.worker.fleet import Fleet, at_least, ticket, until

pytestmark = pytest.mark.servers
OWNED = "sequencer_worker_partitions{"


def shares(*workers):
    return sorted(worker.metric(OWNED) for worker in workers)


class Load:
    """Two callers in each partition, who each send five commands at a time."""

    def __init__(self, fleet, seq):
        self.numbers = {fleet.workspace_in(n // 2): [] for n in range(2 * fleet.partitions)}
        self.running = True
        self.task = asyncio.gather(*(self.call(seq, shop) for shop in self.numbers))

    async def call(self, seq, shop):
        while self.running:
            self.numbers[shop] += await asyncio.gather(*(seq.next(shop, "t") for _ in range(5)))

    async def progress(self):
        before = {shop: len(numbers) for shop, numbers in self.numbers.items()}
        await until(lambda: all(len(self.numbers[s]) >= n + 15 for s, n in before.items()))


async def test_each_command_takes_effect_once_and_in_order_through_every_kind_of_rebalance(fleet):
    a, b, c = (fleet.worker(session_timeout_seconds=2) for _ in range(3))
    await until(lambda: shares(a, b, c) == [2, 2, 2])
    async with fleet.client() as seq:
        load = Load(fleet, seq)
        for fault, workers, expected in [
            (a.kill, (b, c), [3, 3]),
            (b.freeze, (c,), [6]),
            (b.thaw, (b, c), [3, 3]),
            (a.spawn, (a, b, c), [2, 2, 2]),
            (c.stop, (a, b), [3, 3]),
            (b.kill, (a,), [6]),
        ]:
            await load.progress()
            await asyncio.to_thread(fault)
            await until(lambda w=workers, e=expected: shares(*w) == e)
        await load.progress()
        load.running = False
        await load.task
    await until(lambda: fleet.uncommitted() == 0)
    for numbers in load.numbers.values():
        assert numbers == list(range(1, len(numbers) + 1))
    events = {event.key.id: event for event in await fleet.events()}
    assert len(events) == sum(map(len, load.numbers.values()))
    replies = fleet.replies()
    assert len(replies) > len(events), "nothing was delivered twice"
    for reply in replies:
        event = events[reply["id"]]
        assert (reply["result"], reply["plog_offset"]) == (event.numbers["t"][0], event.offset)


async def test_a_worker_frozen_inside_a_command_wakes_and_gives_no_number_twice(fleet, tmp_path):
    gate, shop = tmp_path / "gate", fleet.workspace_in(0)
    first = await fleet.start(session_timeout_seconds=1, handler_timeout_seconds=60)
    async with fleet.client() as seq:
        call = asyncio.create_task(seq.execute(shop, "gated", str(gate)))
        await until((tmp_path / "gate.reached").exists)
        first.freeze()
        gate.touch()
        second = await fleet.start()
        assert ((await call).result, await seq.next(shop, "ticket")) == (1, 2)
        first.thaw()
        await until(lambda: shares(first, second) == [3, 3])
        await asyncio.to_thread(second.stop)
        assert await seq.next(shop, "ticket") == 3
    results = {(reply["id"], reply["result"]) for reply in fleet.replies()}
    assert len(results) == len(await fleet.events()) == 3


@pytest.mark.parametrize("receipts", ["kept", "expired"])
async def test_a_reset_of_the_group_s_offsets_uses_no_number(fleet, receipts):
    window = {"idempotency_window_seconds": 2} if receipts == "expired" else {}
    worker, shop = await fleet.start(**window), fleet.workspace_in(0)
    fleet.produce([ticket("forwarded", shop)], partition=1)
    fleet.replies(at_least(1))
    fleet.produce([ticket(n, shop) for n in range(20)], partition=0)
    before = fleet.replies(at_least(21))
    worker.stop()
    assert fleet.uncommitted() == 0
    if window:
        await asyncio.sleep(2)
    fleet.rewind()
    worker.start()
    again = fleet.replies(at_least(21 + 22))[21:]
    if window:
        assert {reply["error"]["code"] for reply in again} == {"already_handled"}
    else:
        assert all(reply in before for reply in again)
    assert len(await fleet.events()) == 21
    assert fleet.records("dead-letters") == []


async def test_without_its_store_a_worker_stops_fetching_and_then_goes_on_in_order(fleet):
    with RedisServer() as redis:
        fleet.store, shop = redis.url, fleet.workspace_in(0)
        worker = await fleet.start(timeout_seconds=0.2, max_queued_commands=100)
        fleet.produce([ticket(1, shop)], partition=0)
        fleet.replies(at_least(1))
        await until(lambda: fleet.uncommitted() == 0)
        redis.kill()
        fleet.produce([ticket(n, shop) for n in range(2, 10_001)], partition=0)
        await until(lambda: "partition 0 has answered nothing" in worker.get("/ready")[1])
        assert (worker.get("/ready")[0], worker.get("/live")[0]) == (503, 200)
        assert (len(fleet.replies()), fleet.uncommitted()) == (1, 9_999)
        assert 100 <= worker.metric("sequencer_worker_waiting_commands{") <= 2_100
        redis.start()  # Empty.
        await until(lambda: fleet.uncommitted() == 0)
        assert [(r["id"], r["result"]) for r in fleet.replies()] == [
            (n, n) for n in range(1, 10_001)
        ]
        assert worker.ready
        assert fleet.records("dead-letters") == []


async def test_workers_and_clients_outlast_a_crash_of_the_broker(url_of):
    with KafkaCluster() as kafka, Fleet(kafka.url, url_of("redis"), 2) as fleet:
        worker = await fleet.start(storage_timeout_seconds=2)
        async with fleet.client(storage_timeout_seconds=2) as seq:
            load = Load(fleet, seq)
            await load.progress()
            await asyncio.to_thread(kafka.kill)
            await until(lambda: "cannot reach Kafka" in worker.get("/ready")[1])
            await asyncio.to_thread(kafka.start)
            await load.progress()
            load.running = False
            await load.task
            await asyncio.to_thread(kafka.kill)
        await asyncio.to_thread(worker.stop)
        assert "Traceback" not in worker.output
        assert worker.output.endswith("the worker has stopped\n")
    for numbers in load.numbers.values():
        assert sorted(numbers) == list(range(1, len(numbers) + 1))


async def test_partitions_are_shared_out_although_a_broker_had_not_heard_of_the_topic(
    fleet, tmp_path, monkeypatch
):
    monkeypatch.setenv("METADATA_GATE", str(tmp_path / "gate"))
    worker = await fleet.start()
    assert shares(worker) == [0]
    (tmp_path / "gate").touch()
    async with fleet.client() as seq:
        assert await seq.next("acme", "t") == 1


async def test_a_worker_whose_commands_topic_is_deleted_stops_and_says_why(fleet):
    worker = await fleet.start(storage_timeout_seconds=2)
    admin = AdminClient(fleet.kafka)
    for deletion in admin.delete_topics([f"{fleet.name}.commands"]).values():
        deletion.result()
    await until(lambda: not worker.running)
    assert "was deleted, made anew" in worker.output


async def test_a_damaged_log_pauses_its_partition_alone_until_it_is_mended(fleet):
    worker, shop = await fleet.start(), fleet.workspace_in(0)
    async with fleet.client() as seq:
        assert await seq.next(shop, "t") == 1
        fleet.produce(["foreign"], topic="plog", partition=0)
        calls = asyncio.gather(*(seq.next(shop, "t") for _ in range(20)))
        await until(lambda: "partition 0 is held up by" in worker.get("/ready")[1])
        assert await seq.next(fleet.workspace_in(1), "t") == 1
        async with fleet.plog() as log:
            await log.skip(0, 1, "a test wrote it")
        assert await calls == list(range(2, 22))


async def test_a_replay_holds_up_no_other_partition_and_survives_a_rebalance(
    fleet, tmp_path, monkeypatch
):
    shop = fleet.workspace_in(0)
    async with sequencer.connect(fleet.log, "memory://", name=fleet.name, partitions=6) as seq:
        await asyncio.gather(*(seq.next(shop, "t") for _ in range(8_000)))
    monkeypatch.setenv("REPLAY_GATE", str(tmp_path / "gate"))
    first = fleet.worker(session_timeout_seconds=1)
    await until((tmp_path / "gate.reached").exists)
    async with fleet.client() as seq:
        call = asyncio.create_task(seq.next(shop, "t"))
        assert await seq.next(fleet.workspace_in(1), "t") == 1
        await until(lambda: first.get("/ready") == (503, "partition 0 is catching up\n"))
        second = fleet.worker()
        await until(lambda: shares(first, second) == [3, 3])
        assert not call.done()
        (tmp_path / "gate").touch()
        assert await call == 8_001


async def test_sigterm_finishes_the_command_in_hand_commits_flushes_and_leaves(fleet, tmp_path):
    gate, shop = tmp_path / "gate", fleet.workspace_in(0)
    patient = {"handler_timeout_seconds": 60, "flush_interval_seconds": 600}
    worker = await fleet.start(session_timeout_seconds=600, **patient)
    fleet.produce([ticket(1, shop, command="gated", payload=str(gate))], partition=0)
    await until((tmp_path / "gate.reached").exists)
    stopping = asyncio.create_task(asyncio.to_thread(worker.stop))
    await until(lambda: "stopping" in worker.get("/ready")[1])
    gate.touch()
    await stopping
    assert ([reply["result"] for reply in fleet.replies()], fleet.uncommitted()) == ([1], 0)
    assert "Traceback" not in worker.output
    successor = await fleet.start()  # It would wait ten minutes for a member that had not left.
    assert "from offset 2 to 2: 0 events replayed" in successor.output


async def test_a_worker_without_an_app_reclaims_overdue_reservations(fleet):
    worker = await fleet.start(app=None, reclaim_interval_seconds=0.05)
    async with fleet.client() as seq, asyncio.timeout(60):
        await seq.documents.define("acme", "invoice", format="{0}")
        await seq.documents.reserve("acme", "invoice", ttl=0.001)
        while (await seq.documents.find("acme", "invoice", "1")).status != "expired":
            await asyncio.sleep(0.02)
    assert worker.metric("sequencer_numbers_issued_total") == 1
    assert worker.metric("sequencer_worker_messages_total") >= 3
    assert worker.get("/nothing")[0] == 404


async def test_each_worker_verifies_the_partitions_that_it_has_now_and_alerts(fleet):
    def verified(worker):
        return worker.get("/metrics")[1].count("\nsequencer_critical_findings{")

    settings = {"verify_interval_seconds": 0.1, "alert_hook": "tests.worker.app:alert"}
    first = fleet.worker(**settings)
    await until(lambda: verified(first) == 6)
    second = fleet.worker(**settings)
    await until(lambda: verified(first) == verified(second) == 3 and first.ready and second.ready)
    assert "alert:" not in first.output + second.output
    fleet.produce(["foreign"], topic="plog", partition=4)
    await until(lambda: "alert: unreadable_log in partition 4" in first.output + second.output)
    assert ("alert:" in first.output) != ("alert:" in second.output)


async def test_a_worker_with_a_wrong_alert_hook_does_not_start(fleet):
    worker = fleet.worker(alert_hook="nowhere:alert")
    await until(lambda: not worker.running)
    assert "the alert hook 'nowhere:alert' cannot be loaded" in worker.output


@pytest.mark.parametrize(
    ("partitions", "words"),
    [(2, "has 2 partitions, but the log has 6"), (6, "set it to LogAppendTime")],
)
async def test_an_unfit_commands_topic_is_refused(fleet, partitions, words):
    admin = AdminClient(fleet.kafka)
    for creation in admin.create_topics([NewTopic(f"{fleet.name}.commands", partitions)]).values():
        creation.result()
    worker = fleet.worker()
    await until(lambda: not worker.running)
    assert words in worker.output
    assert "Traceback" not in worker.output
