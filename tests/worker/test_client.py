import asyncio
import re
import subprocess
import sys

import pytest
from aiokafka.errors import KafkaConnectionError
from aiokafka.protocol.produce import ProduceRequest

import sequencer
from sequencer.errors import HandlerFailed
from storage_adapters.kafka.client.connections import BrokerConnection
from storage_adapters.kafka.client.failures import error_for
from testbed.worker import environment
from tests.project.test_docs import ROOT, blocks, run
from tests.worker.fleet import at_least, until

servers = pytest.mark.servers


@pytest.fixture
async def seq(served):
    async with served.client() as client:
        yield client


@servers
async def test_the_example_s_command_and_next_give_numbers_and_receipts(seq, shop):
    receipt = await seq.execute(shop, "place_order", {"sku": "A1"}, idempotency_key="cart")
    assert (receipt.result, receipt.wlog_offset) == ({"order": 1000, "sku": "A1"}, 1)
    assert await seq.execute(shop, "place_order", {"sku": "A1"}, idempotency_key="cart") == receipt
    assert await asyncio.gather(*(seq.next(shop, "t") for _ in range(700))) == list(range(1, 701))


@servers
@pytest.mark.parametrize("block", blocks(with_client=True))
def test_a_python_block_of_the_manual_runs_against_a_worker(fleet, block, tmp_path, monkeypatch):
    shop = re.search(r"```python\n(.*?)```", (ROOT / "docs/workers.md").read_text(), re.S)[1]
    (tmp_path / "shop.py").write_text(shop)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    fleet.worker(app="shop:app").start()
    run(block, tmp_path, environment({"log": fleet.log, "name": fleet.name}))
    replies = fleet.replies()
    assert replies
    assert all(reply["ok"] for reply in replies)


@servers
async def test_large_commands_are_sent_in_several_parcels(seq, shop):
    calls = (seq.execute(shop, "place_order", {"sku": "x" * 200_000}) for _ in range(8))
    assert [r.result["order"] for r in await asyncio.gather(*calls)] == list(range(1000, 1008))


@servers
async def test_the_document_calls_work_as_they_do_embedded(seq, shop):
    docs = seq.documents
    assert await docs.define(shop, "invoice", format="I-{000}")
    first = await docs.issue(shop, "invoice", object_ref=("sale", 1), payload={"a": "b\n"})
    held = await docs.reserve(shop, "invoice")
    assert (await docs.commit(shop, held.id, object_ref=("sale", 2))).value == "I-002"
    await docs.reserve(shop, "invoice", ttl=0.001)
    assert await docs.find(shop, "invoice", "I-001") == first
    assert await docs.find_by_object(shop, ("sale", 9)) is None
    assert await docs.reclaim() == sequencer.Reclaimed(expired=1)
    assert await docs.peek(shop, "invoice") == "I-003"
    assert len([entry async for entry in docs.audit(shop)]) == 6
    [report] = await docs.report(shop)
    assert report in await docs.report()


@servers
async def test_errors_come_back_as_their_classes(seq, shop):
    with pytest.raises(sequencer.UnknownSeries):
        await seq.documents.issue(shop, "invoice")
    with pytest.raises(sequencer.UnknownCommand):
        await seq.execute(shop, "nothing")
    with pytest.raises(HandlerFailed, match=r"^Busy: not the partition$"):
        await seq.execute(shop, "raise", "busy")
    with pytest.raises(sequencer.SequencerError, match="no A1 left") as caught:
        await seq.execute(shop, "raise", "own")
    assert caught.value.code == "out_of_stock"


@servers
async def test_calls_that_share_a_key_each_get_their_own_answer(served, seq, shop):
    async with served.client() as other:
        calls = [(seq, "a"), (seq, "b"), (other, "b"), (other, "a"), (seq, "a")]
        outcomes = await asyncio.gather(
            *(c.execute(shop, "place_order", {"sku": s}, idempotency_key=1) for c, s in calls),
            return_exceptions=True,
        )
    [won] = {o.result["sku"] for o in outcomes if isinstance(o, sequencer.Receipt)}
    for (_, sku), outcome in zip(calls, outcomes, strict=True):
        assert type(outcome) is (sequencer.Receipt if sku == won else sequencer.IdempotencyConflict)


@servers
async def test_the_key_of_a_failed_command_can_be_used_again(seq, shop):
    with pytest.raises(sequencer.UnknownSeries):
        await seq.documents.issue(shop, "invoice", idempotency_key="k")
    await seq.documents.define(shop, "invoice", format="{0}")
    assert (await seq.documents.issue(shop, "invoice", idempotency_key="k")).value == "1"


def after_first_send(monkeypatch, fault):
    ask, faults = BrokerConnection.ask, [fault]

    async def ask_then_fail(self, *requests):
        answers = await ask(self, *requests)
        if isinstance(requests[0], ProduceRequest) and faults:
            await faults.pop()()
        return answers

    monkeypatch.setattr(BrokerConnection, "ask", ask_then_fail)


@servers
@pytest.mark.parametrize(
    "error", [KafkaConnectionError(), error_for(13), sequencer.Unavailable("gone")]
)
async def test_a_command_whose_sending_is_in_doubt_is_resent_and_runs_once(
    served, seq, shop, monkeypatch, error
):
    async def lose_the_answer():
        raise error

    after_first_send(monkeypatch, lose_the_answer)
    monkeypatch.setattr(
        seq._kafka._requester, "_receive", second_time_only(seq._kafka._requester._receive)
    )
    assert await seq.next(shop, "t") == 1
    assert [reply["result"] for reply in served.replies(at_least(2), workspace=shop)] == [1, 1]


def second_time_only(receive):
    seen = []

    def receive_late(value):
        seen.append(value)
        if len(seen) > 1:
            receive(value)

    return receive_late


@servers
async def test_the_failure_of_one_copy_is_not_told_while_another_can_succeed(
    served, seq, shop, monkeypatch
):
    async def let_it_fail_then_define_and_lose_the_answer():
        await asyncio.to_thread(served.replies, at_least(1), workspace=shop, ok=False)
        async with served.client() as other:
            await other.documents.define(shop, "invoice", format="{0}")
        raise KafkaConnectionError

    after_first_send(monkeypatch, let_it_fail_then_define_and_lose_the_answer)
    assert (await seq.documents.issue(shop, "invoice")).value == "1"
    assert await seq.documents.peek(shop, "invoice") == "2"


@servers
async def test_past_the_deadline_the_error_names_the_key_for_the_true_answer(
    served, seq, shop, tmp_path
):
    gate = tmp_path / "gate"
    async with served.client(timeout_seconds=0.1, max_queued_commands=1) as hasty:
        late, refused = await asyncio.gather(
            hasty.execute(shop, "gated", str(gate)), hasty.next(shop, "t"), return_exceptions=True
        )
    assert (type(late), type(refused)) == (sequencer.OutcomeUnknown, sequencer.Busy)
    gate.touch()
    key = str(late).split("idempotency_key='")[1].split("'")[0]
    assert (await seq.execute(shop, "gated", str(gate), idempotency_key=key)).result == 1
    assert await seq.next(shop, "ticket") == 2


@servers
async def test_closing_ends_the_calls_that_wait(served, shop, tmp_path):
    async with served.client() as seq:
        call = asyncio.create_task(seq.execute(shop, "gated", str(tmp_path / "gate")))
        await until((tmp_path / "gate.reached").exists)
    (tmp_path / "gate").touch()
    with pytest.raises(sequencer.OutcomeUnknown, match="closed"):
        await call
    with pytest.raises(sequencer.Closed):
        await seq.next(shop, "t")


@servers
async def test_a_wrong_name_or_partition_count_is_refused(served):
    with pytest.raises(sequencer.LogNotFound, match="start `sequencer worker`"):
        await served.client(name=f"{served.name}-x").__aenter__()
    with pytest.raises(sequencer.LogMismatch):
        await served.client(partitions=4).__aenter__()


async def test_wrong_settings_are_refused_without_showing_a_password():
    with pytest.raises(sequencer.InvalidInput, match="did you mean 'timeout_seconds'"):
        sequencer.Client("kafka://127.0.0.1", timeout_second=1)
    with pytest.raises(sequencer.InvalidInput, match="need a log on Kafka") as caught:
        await sequencer.Client("postgresql://ann:s3cret@127.0.0.1/db").__aenter__()
    assert "s3cret" not in str(caught.value)


def test_aiokafka_is_not_imported_until_it_is_used():
    code = "import sys, sequencer.cli; sys.exit('aiokafka' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@servers
async def test_a_range_and_an_integer_as_an_objects_id_pass_through_a_worker(seq, shop):
    for _ in range(2):
        assert await seq.next_range(shop, "row", 500, idempotency_key="bulk") == range(1, 501)
    assert await seq.next(shop, "row") == 501
    await seq.documents.define(shop, "invoice", format="I-{0}")
    payload = {"series": "invoice", "object_ref": ["order", 17]}
    issued = await seq.execute(shop, "documents.issue", payload, idempotency_key="k")
    again = await seq.documents.issue(
        shop, "invoice", object_ref=("order", 17), idempotency_key="k"
    )
    assert (issued.result["object_ref"], again.value) == (["order", "17"], "I-1")
