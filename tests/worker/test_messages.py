"""What any Kafka client can send, and what it gets back."""

import json
import uuid
import zlib
from codecs import BOM_UTF8

import pytest
from confluent_kafka import Producer

from sequencer.app.registry import BUILT_IN
from tests.worker.fleet import at_least, ticket

pytestmark = pytest.mark.servers


async def test_a_repeated_command_gets_the_same_reply_and_records_its_origin(served, shop):
    command = ticket("c-1", shop, actor="ann", trace_id="t-9")
    served.produce([command, BOM_UTF8 + json.dumps(command, indent=2).encode()], partition=0)
    first, second = served.replies(at_least(2), workspace=shop)
    [event] = [event for event in await served.events() if event.workspace == shop]
    offsets = {"plog_offset": event.offset, "wlog_offset": 1}
    assert first == second == {"id": "c-1", "workspace": shop, "ok": True, "result": 1} | offsets
    record = next(r for r in served.records("commands") if shop.encode() in r.value())
    assert (event.origin.position, event.origin.time_ms) == (record.offset(), record.timestamp()[1])
    assert (event.actor, event.trace_id, event.key.id) == ("ann", "t-9", "c-1")


def test_numbers_and_their_text_are_one_id_and_one_workspace(served):
    served.produce([ticket(7, 4242), ticket("7", "4242"), ticket(8, 4242)])
    replies = served.replies(at_least(2), workspace=4242) + served.replies(workspace="4242")
    assert [(reply["id"], reply["result"]) for reply in replies] == [(7, 1), (8, 2), ("7", 1)]


def test_a_query_has_no_offsets(served, shop):
    query = {"command": "documents.find_by_object", "payload": {"object_ref": ["order", "1"]}}
    served.produce([ticket("q", shop, correlation_id=5, **query)])
    assert served.replies(at_least(1), workspace=shop) == [
        {"id": "q", "workspace": shop, "ok": True, "result": None, "correlation_id": 5}
    ]


@pytest.mark.parametrize("codec", ["none", "gzip", "snappy", "lz4", "zstd"])
async def test_librdkafka_s_commands_are_forwarded_once_and_run_in_order(served, codec):
    shops = (served.workspace_in(1) for _ in range(1000))
    shop = next(name for name in shops if zlib.crc32(name.encode()) % served.partitions != 1)
    served.produce([ticket(n, shop) for n in range(1, 51)], {"compression.type": codec})
    replies = served.replies(at_least(50), workspace=shop)
    assert [(r["id"], r["result"]) for r in replies] == [(n, n) for n in range(1, 51)]
    places = [r.partition() for r in served.records("commands") if r.key() == shop.encode()]
    assert (len(places), places.count(1)) == (100, 50)


@pytest.mark.parametrize("key", [None, b"another workspace", b"\xff"])
def test_the_workspace_decides_the_partition_whatever_the_key(served, shop, key):
    for partition in range(served.partitions):
        served.produce([ticket(partition, shop)], key=key, partition=partition)
    replies = served.replies(at_least(3), workspace=shop)
    assert [reply["result"] for reply in replies] == [1, 2, 3]


def test_an_aborted_transaction_uses_no_number(served, shop):
    producer = Producer(served.kafka | {"transactional.id": shop})
    producer.init_transactions()
    for id, end in enumerate([producer.abort_transaction, producer.commit_transaction]):
        producer.begin_transaction()
        producer.produce(f"{served.name}.commands", json.dumps(ticket(id, shop)), partition=0)
        producer.flush()
        end()
    assert [(r["id"], r["result"]) for r in served.replies(at_least(1), workspace=shop)] == [(1, 1)]


def text(payload):
    return b'{"id": "bad", "workspace": "SHOP", "command": "place_order", "payload": %s}' % payload


def changed(**fields):
    return json.dumps(ticket("bad", "SHOP") | fields).encode()


BAD = {
    "tombstone": (None, None, "invalid_input", "empty"),
    "empty": (b"", None, "invalid_input", "empty"),
    "not JSON": (b"{oops", None, "invalid_input", "no command"),
    "a list": (b"[1]", None, "invalid_input", "Expected `object`"),
    "UTF-16": (changed().decode().encode("utf-16"), None, "invalid_input", "UTF-8"),
    "Latin-1": (text(b'"caf\xe9"'), "bad", "invalid_input", "UTF-8"),
    "half a character": (text(b'"\\ud800"'), "bad", "invalid_input", "no command"),
    "infinite": (text(b"1e999"), "bad", "invalid_input", "out of range"),
    "huge": (text(b'"%s"' % (b"x" * 1_040_000)), "bad", "invalid_input", "the limit is 262,144"),
    "deep": (text(b"[" * 65 + b"1" + b"]" * 65), "bad", "invalid_input", "more than 64 deep"),
    "very deep": (text(b"[" * 200_000 + b"]" * 200_000), "bad", "invalid_input", "nested"),
    "no ID": (changed(id=None), None, "invalid_input", "`$.id`"),
    "huge ID": (changed(id="x" * 1_000_000), None, "invalid_input", "1 to 255"),
    "odd workspace": (changed(workspace=1.5), "bad", "invalid_input", "`$.workspace`"),
    "odd field": (changed(**{"x" * 1_000_000: 1}), "bad", "invalid_input", "unknown field"),
    "newer": (changed(format=2, priority=1), "bad", "newer_format", "upgrade"),
    "misspelt": (changed(command="nxt"), "bad", "unknown_command", "did you mean 'next'"),
    "a read of the log": (changed(command="documents.report"), "bad", "unknown_command", "serve`"),
    "wrong payload": (changed(payload={"sequence": 5}), "bad", "invalid_input", "`sequence`"),
    "raises": (text(b"{}"), "bad", "handler_failed", "ValueError: an order needs"),
    "raises Busy": (changed(command="raise", payload="busy"), "bad", "handler_failed", "Busy: not"),
    "raises Unavailable": (
        changed(command="raise", payload="storage"),
        "bad",
        "handler_failed",
        "",
    ),
    "raises a lot": (changed(command="raise", payload="long"), "bad", "handler_failed", "ud800"),
    "exits": (changed(command="raise", payload="exit"), "bad", "usage_error", "SystemExit"),
}


@pytest.mark.parametrize("case", BAD)
def test_a_bad_message_gets_an_error_and_a_dead_letter_and_uses_no_number(served, shop, case):
    value, id, code, words = BAD[case]
    value = value and value.replace(b"SHOP", shop.encode())
    served.produce([value, ticket("good", shop)], {"message.max.bytes": 1_048_000}, partition=0)
    assert served.replies(at_least(1), workspace=shop, id="good")[0]["result"] == 1
    reply = json.loads([r for r in served.records("replies") if r.partition() == 0][-2].value())
    assert (reply["ok"], reply["id"], reply["error"]["code"]) == (False, id, code)
    assert words in reply["error"]["message"]
    assert "Traceback" not in reply["error"]["message"]
    while True:  # The dead letter travels beside the reply.
        letters = [r for r in served.records("dead-letters") if r.partition() == 0]
        if letters and letters[-1].value() == (value and value[:900_000]):
            break
    facts = json.loads(dict(letters[-1].headers())["sequencer-failure"])
    assert (facts["error"], facts["value_bytes"]) == (reply["error"], len(value or b""))


def test_no_payload_of_a_built_in_command_holds_up_its_partition(served, shop):
    odd = [None, "", "s", "\0\n", "x" * 300, -1, 0, 2**70, 1e308, True, [], ["a", ""], {}]
    plain = {
        "series": "s",
        "sequence": "s",
        "definition": {"format": "{0}"},
        "reservation_id": str(uuid.UUID(int=1)),
        "object_ref": ["sale", "1"],
        "reason": "why not",
        "period": "all",
        "value": "1",
        "last": 1,
    }
    commands = [("documents.define", {"series": "s", "definition": plain["definition"]})]
    for name, request in BUILT_IN.items():
        fields = request.__struct_fields__
        base = {field: plain[field] for field in fields if field in plain}
        commands += [(name, base | {field: value}) for field in fields for value in odd]
    served.produce(
        [ticket(n, shop, command=c, payload=p) for n, (c, p) in enumerate(commands)], partition=0
    )
    replies = served.replies(at_least(len(commands)), workspace=shop)
    assert [reply["id"] for reply in replies] == list(range(len(commands)))
    assert [r for r in replies if not r["ok"] and r["error"]["code"] == "handler_failed"] == []
