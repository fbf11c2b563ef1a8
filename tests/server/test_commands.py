"""The HTTP interface, as a program in another language sees it, held to its OpenAPI document."""

import asyncio
from datetime import date

import httpx
import msgspec
import pytest
from jsonschema import Draft202012Validator

import sequencer
from sequencer.app.app import registry_of
from sequencer.protocol import document_reads
from sequencer.protocol.log_reads import LOG_READS
from sequencer.server.openapi import openapi_document
from tests.server.books import keep_books
from tests.server.conftest import make_app
from tests.support.faults import Gate, failing
from tests.support.serving import READ_TOKEN, TOKEN, command, serve

JSON = {"Content-Type": "application/json"}
DOCUMENT = openapi_document(registry_of(make_app()))
POST = DOCUMENT["paths"]["/v1/commands"]["post"]


def validator(described):
    schema = described["content"]["application/json"]["schema"]
    return Draft202012Validator(schema | {"components": DOCUMENT["components"]})


async def post(http, message=None, **request):
    """The status and the body, which must be as the document says."""
    response = await http.post("/v1/commands", json=message, **request)
    described = POST["responses"][str(response.status_code)]
    validator(described).validate(response.json())
    assert all(header in response.headers for header in described.get("headers", ()))
    if response.status_code == 200 and isinstance(message, dict):
        validator(POST["requestBody"]).validate(message)
    return response.status_code, response.json()


async def test_the_id_is_the_idempotency_key(http):
    first = await post(http, command())
    offsets = {"plog_offset": 1, "wlog_offset": 1}
    assert first == (200, {"id": "c-1", "workspace": "acme", "ok": True, "result": 1} | offsets)
    assert await post(http, command()) == first
    assert (await post(http, command("c-2")))[1]["result"] == 2


async def test_a_batch_runs_in_order_in_one_append_and_each_command_stands_alone(http, log):
    batch = [command(1), command(2, "fail"), 7, command(3), command(1), command(4, "place_order")]
    status, replies = await post(http, batch)
    assert status == 200
    outcomes = [each["result"] if each["ok"] else each["error"]["code"] for each in replies]
    assert outcomes == [1, "handler_failed", "invalid_input", 2, 1, {"order": 1000}]
    assert len(log.appends) == 1


async def test_statuses_fit_the_errors(http):
    await post(http, command())
    for message, status, code in [
        (command("c-1", payload={"sequence": "other"}), 409, "idempotency_conflict"),
        (command(2, "nxet"), 400, "unknown_command"),
        (command(2, payload={"sequnce": "a"}), 400, "invalid_input"),
        (command(2, format=2), 400, "newer_format"),
        (command(2, "documents.issue", {"series": "invoice"}), 404, "unknown_series"),
        (command(2, "fail"), 500, "handler_failed"),
        (command(2, "sequencer.read_plog", {"partition": 1}), 400, "invalid_input"),
        ([command(n) for n in range(257)], 413, "invalid_input"),
    ]:
        found, reply = await post(http, message)
        assert (found, reply["error"]["code"]) == (status, code)
    assert not validator(POST["requestBody"]).is_valid(command(payload={"sequnce": "a"}))


async def test_busy_is_503_and_the_server_is_not_ready_meanwhile(log, store):
    log.before_append = failing(sequencer.Unavailable("down"))
    async with (
        serve(log, store, timeout_seconds=0.1) as url,
        httpx.AsyncClient(base_url=url, trust_env=False) as http,
    ):
        status, reply = await post(http, command())
        assert (status, reply["error"]["code"]) == (503, "busy")
        store.before_read = failing(sequencer.StoreDamaged("secret place"))
        await post(http, command(workspace="other"))
        log.head = lambda partition: store.before_read()
        ready = await http.get("/ready")
        assert (ready.status_code, ready.text) == (
            503,
            "partition 0 does not serve: store_damaged\n",
        )
        assert (await http.get("/live")).status_code == 200


async def test_junk_is_refused_and_uses_no_number(http, log):
    async def endless():
        for _ in range(17):
            yield b" " * 65536

    deep = b'{"id":1,"workspace":"a","command":"place_order","payload":%b}'
    for body, status in [
        (b"", 400),
        (b"\xff\xfe{\x00", 400),
        (b"{", 400),
        (b"[{", 400),
        (b"null", 400),
        (b"[" * 500_000, 400),
        (deep % (b"[" * 65 + b"1" + b"]" * 65), 400),
        (deep % (b"[" * 100_000 + b"]" * 100_000), 400),
        (deep % (b'"%b"' % (b"x" * 300_000)), 400),
        (b" " * (1024 * 1024 + 1), 413),
        (endless(), 413),
    ]:
        assert (await post(http, content=body, headers=JSON))[0] == status
    assert not log.appends


async def test_every_page_of_the_document_answers_as_it_says(http):
    await post(http, command())
    for path, methods in DOCUMENT["paths"].items():
        if "get" in methods:
            response, described = await http.get(path), methods["get"]["responses"]["200"]
            assert response.status_code == 200
            assert response.headers["content-type"].split(";")[0] in described["content"]
            if path.startswith("/v1"):
                validator(described).validate(response.json())
            assert (await http.head(path)).status_code == 200
    assert (await http.get("/v1/openapi.json")).json() == DOCUMENT
    assert "sequencer_server_commands_total{" in (await http.get("/metrics")).text
    assert (await http.get("/v1/commands")).status_code == 405
    assert (await http.get("/nothing")).status_code == 404


async def test_stopping_finishes_the_command_in_hand_and_takes_no_more(log, store):
    log.before_append = gate = Gate()
    running = serve(log, store)
    async with httpx.AsyncClient(base_url=await running.__aenter__(), trust_env=False) as http:
        in_hand = asyncio.create_task(post(http, command()))
        await gate.reached.wait()
        stopping = asyncio.create_task(running.__aexit__(None, None, None))
        with pytest.raises(httpx.TransportError):
            while True:
                await http.get("/live")
        gate.opened.set()
        assert (await in_hand)[1]["result"] == 1
        await stopping


@pytest.mark.parametrize("payload", [None, {}, {"anything": 1}])
async def test_a_reclaim_ignores_its_payload_and_may_be_in_a_batch(http, payload):
    reclaim = command(1, "sequencer.reclaim") | {"payload": payload}
    _, (reclaimed, read) = await post(http, [reclaim, command(2, "sequencer.read_plog", {})])
    tally = {"expired": 0, "committed": 0, "left_open": 0}
    assert reclaimed == {"id": 1, "workspace": "acme", "ok": True, "result": tally}
    assert "cannot be part of a batch" in read["error"]["message"]


async def test_only_a_server_knows_the_reads_of_the_log():
    async with sequencer.connect("memory://") as seq:
        with pytest.raises(sequencer.UnknownCommand):
            await seq.execute("acme", "sequencer.read_plog", {})


async def run(http, name, payload, id=None):
    """The result at the command's own URL. The message and the reply fit that URL's types."""
    path = f"/v1/commands/{name}"
    message = {"id": id or name, "workspace": "acme", "payload": payload}
    described = DOCUMENT["paths"][path]["post"]
    validator(described["requestBody"]).validate(message)
    response = await http.post(path, json=message)
    assert response.status_code == 200, response.text
    validator(described["responses"]["200"]).validate(response.json())
    return response.json()["result"]


async def test_each_command_has_a_url_that_gives_what_the_document_says(http):
    series, reason = {"series": "invoice"}, {"reason": "a test"}
    definition = {"format": "I{YYYY}-{branch}-{0}", "reset": "yearly"}
    place = series | {"at": "2025-01-02", "fields": {"branch": 7}}
    assert await run(http, "documents.define", series | {"definition": definition})
    held = [
        {"reservation_id": (await run(http, "documents.reserve", place, n))["id"]} for n in "ab"
    ]
    past = series | reason | {"documents": [["I2024-7-1", "2024-01-01", ["order", 3]]]}
    for name, payload in {
        "next": {"sequence": "ticket"},
        "sequencer.next_range": {"sequence": "ticket", "count": 5},
        "sequencer.last_value": {"sequence": "ticket"},
        "sequencer.read_record": {"id": 1},
        "sequencer.reclaim": None,
        "sequencer.read_wlog": {},
        "sequencer.read_plog": {},
        "sequencer.follow": {},
        "documents.issue": place | {"object_ref": ["order", 1], "payload": {"a": [1]}},
        "documents.renew": held[0],
        "documents.commit": held[0] | {"object_ref": ["order", 2]},
        "documents.cancel": held[1] | reason,
        "documents.abandon": held[1] | reason,
        "documents.void": series | reason | {"value": "I2025-7-1", "period": 2025},
        "documents.peek": place,
        "documents.find": series | {"value": "I2025-7-1"},
        "documents.find_by_object": {"object_ref": ["order", 1]},
        "documents.numbers": series | {"period": 2025},
        "documents.preview_numbers": past,
        "documents.import_numbers": past,
        "documents.import": series | reason | {"last": 9, "period": 2023},
        "documents.close_period": series | {"period": 2023},
        "documents.next_sequence": {"series": "ticket"},
        "documents.get_current_sequence": {"series": "ticket"},
        "documents.report": {},
        "documents.audit": {},
        "place_order": None,
    }.items():
        await run(http, name, payload)


async def test_a_commands_url_shares_its_keys_and_runs_no_other_command(http, log):
    assert (await post(http, command("c-1")))[1]["result"] == 1
    for id, number in [("c-1", 1), ("c-2", 2), ("c-3", 3)]:
        assert await run(http, "next", {"sequence": "ticket"}, id) == number
    assert (await http.post("/v1/commands/next", json=command(4))).json()["result"] == 4
    for path, body, code in [
        ("next", command(5, "place_order"), "invalid_input"),
        ("next", [command(5)], "invalid_input"),
        ("nxet", {"id": 5, "workspace": "acme"}, "unknown_command"),
        ("", {"id": 5, "workspace": "acme"}, "invalid_input"),
    ]:
        response = await http.post(f"/v1/commands/{path}", json=body)
        assert (response.status_code, response.json()["error"]["code"]) == (400, code)
    assert len(log.appends) == 4


@pytest.mark.parametrize(
    "chosen", [{}, {"series": "invoice", "period": 2024}, {"since": date(2025, 1, 3)}]
)
async def test_the_report_and_the_audit_are_those_of_python(url, http, monkeypatch, chosen):
    monkeypatch.setattr(document_reads, "_PAGE_SIZE", 50)
    async with sequencer.connect(url) as seq:
        await keep_books(seq)
        report = await seq.documents.report("acme", **chosen)
        audit = [entry async for entry in seq.documents.audit("acme", **chosen)]
    payload, pages = msgspec.to_builtins(chosen), []
    result = await run(http, "documents.report", payload)
    assert msgspec.convert(result, list[sequencer.PeriodReport]) == report != []
    while payload is not None:
        pages.append(await run(http, "documents.audit", payload))
        payload = pages[-1]["next"]
    entries = [entry for page in pages for entry in page["entries"]]
    assert msgspec.convert(entries, list[sequencer.AuditEntry]) == audit and len(pages) == 4


@pytest.mark.parametrize("name", sorted(LOG_READS))
async def test_a_read_of_the_log_needs_no_payload(http, name):
    await post(http, command())
    bare = {"id": 1, "workspace": "acme", "command": name}
    reply = (await http.post("/v1/commands", json=bare)).json()
    assert (200, reply) == await post(http, bare | {"payload": {}})


@pytest.mark.parametrize("name", ["documents.report", "documents.audit"])
async def test_a_report_that_takes_too_long_ends_and_names_another_way(log, store, name):
    async def never(*arguments, **options):
        yield await asyncio.Event().wait()

    async with (
        serve(log, store, timeout_seconds=0.3) as url,
        httpx.AsyncClient(base_url=url, trust_env=False) as http,
    ):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(document_reads, "read_wlog", never)
            status, reply = await post(http, command(1, name, {}))
    assert status == 503 and "the command line" in reply["error"]["message"]


async def test_the_read_token_gets_a_report_and_no_number_at_any_url(log, store):
    reader = {"Authorization": f"Bearer {READ_TOKEN}"}
    async with (
        serve(log, store, token=TOKEN, read_token=READ_TOKEN) as url,
        httpx.AsyncClient(base_url=url, trust_env=False, headers=reader) as http,
    ):
        assert await run(http, "documents.report", {}) == []
        assert (await http.post("/v1/commands/next", json=command())).status_code == 403
        expecting = command(1, "documents.report", {}, expected_wlog_offset=7)
        assert (await post(http, expecting))[0] == 400
        del http.headers["Authorization"]
        assert (await http.post("/v1/commands/next", json=command())).status_code == 401
