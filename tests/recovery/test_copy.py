import asyncio
import bz2
import dataclasses
import gzip
import uuid

import psycopg
import pytest
from msgspec import Raw

import sequencer
from sequencer.api import admin as admin_module
from sequencer.processor.command import Command
from sequencer.recovery import appender, copying, sealing
from storage_adapters.events.event import Origin
from storage_adapters.ports import START, Access
from storage_adapters.sqlite.log import SqliteLog
from storage_adapters.urls import same_place
from tests.recovery import harm
from tests.recovery.harm import admin_of, fill, is_clean, tickets
from tests.support import shop
from tests.support.chains import chain

WORKSPACES = ["acme", "b", "c", "d", "e"]


@pytest.fixture
def other(embedded, tmp_path):
    url = f"sqlite:///{tmp_path}/other.db"
    return dataclasses.replace(embedded, log=url, store=url)


async def copy(source, target, **options):
    async with admin_of(source) as admin:
        return await admin.copy(target.log, target.store, **options)


async def status(deployment):
    async with admin_of(deployment) as admin:
        return await admin.status()


async def test_a_copy_has_the_same_digests_and_goes_on_from_the_last_run(other, deployment):
    await harm.trade(other, WORKSPACES, partitions=2)
    assert (await copy(other, deployment)).written == 35
    await tickets(other, 3)
    report = await copy(other, deployment)
    assert (report.written, report.events) == (3, 38)
    assert await status(deployment) == await status(other)
    assert await tickets(deployment) == 4


@pytest.mark.parametrize("trust_level", [0, 2])
async def test_a_sealed_source_refuses_live_and_new_writers(deployment, other, trust_level):
    issued = []
    async with deployment.connect(partitions=3, trust_level=trust_level) as seq:

        async def issue():
            while True:
                issued.append(await seq.next("acme", "ticket"))

        issued.append(await seq.next("acme", "ticket", idempotency_key="first"))
        writer = asyncio.create_task(issue())
        await copy(deployment, other, seal=True)
        with pytest.raises(sequencer.LogSealed, match=r"other\.db"):
            await writer
        assert issued[-1] > 1
        assert await seq.next("acme", "ticket", idempotency_key="first") == 1
    assert [each.state for each in await status(deployment)] == ["sealed"] * 3
    assert (await copy(deployment, other, seal=True)).written == 0
    for workspace in WORKSPACES:
        with pytest.raises(sequencer.LogSealed):
            await tickets(deployment, 1, workspace, trust_level=trust_level)
    assert await tickets(other) == issued[-1] + 1
    assert await is_clean(deployment)
    with pytest.raises(sequencer.LogSealed, match="copy that instead"):
        await copy(deployment, other, seal=True, to_name="second")


async def test_spreading_keeps_numbers_receipts_records_and_reservations(other, deployment):
    made = await harm.trade(other, WORKSPACES, partitions=2)
    await copy(other, deployment, partitions=3)
    await tickets(other, 2)
    assert (await copy(other, deployment, partitions=3, seal=True)).written == 2
    async with deployment.connect(app=shop.app, partitions=3) as seq:
        for each, (record, held) in made.items():
            repeat = await seq.execute(each, "place_order", idempotency_key="cart")
            assert (repeat.result, repeat.wlog_offset) == ({"order": 1000}, 1)
            new = await seq.execute(each, "place_order")
            assert (new.result, new.wlog_offset) == ({"order": 1001}, 10 if each == "acme" else 8)
            assert await seq.read_record(each, record) == {"of": each}
            committed = await seq.documents.commit(each, held.id, object_ref=("invoice", 3))
            assert committed.value == "INV-0003"
            assert (await seq.documents.issue(each, "invoice")).value == "INV-0002"
    assert await is_clean(deployment)


@pytest.mark.parametrize(("partitions", "time_ms"), [(2, 1000), (1, 2001)])
async def test_a_new_command_is_not_taken_for_one_of_the_old_topic(
    embedded, other, partitions, time_ms
):
    async def deliver(deployment, origin):
        async with deployment.connect(app=shop.app, partitions=None) as seq:
            return await seq._transport.send(
                Command("acme", "place_order", b"null", origin=origin), None
            )

    await deliver(embedded, Origin(500, 2000))
    await copy(embedded, other, partitions=partitions)
    assert (await deliver(other, Origin(0, time_ms))).result == b'{"order":1001}'


@pytest.mark.parametrize("partitions", [1, 3])
async def test_an_interrupted_copy_goes_on(embedded, other, partitions, monkeypatch):
    await harm.trade(embedded, WORKSPACES)
    append, appends = SqliteLog.append, []

    async def fail_once(log, partition, *arguments, **options):
        if partition < partitions:  # The others hold the copy's marks.
            appends.append(None)
            if len(appends) == 12:
                raise sequencer.StorageFull("cut off")
        return await append(log, partition, *arguments, **options)

    monkeypatch.setattr(appender, "MAX_APPEND_BYTES", 1)
    monkeypatch.setattr(SqliteLog, "append", fail_once)
    with pytest.raises(sequencer.StorageFull):
        await copy(embedded, other, partitions=partitions)
    assert {each.state for each in await status(other)} == {"copying"}
    report = await copy(embedded, other, partitions=partitions)
    assert (report.written, report.events) == (24, 35)


async def test_a_target_that_lacks_the_last_events_issues_nothing(other, deployment, monkeypatch):
    await fill(other)
    seal = sealing.seal

    async def seal_and_crash(*arguments):
        await tickets(other)
        await seal(*arguments)
        raise sequencer.Unavailable("cut off")

    with monkeypatch.context() as patch, pytest.raises(sequencer.Unavailable):
        patch.setattr(sealing, "seal", seal_and_crash)
        await copy(other, deployment, seal=True)
    with pytest.raises(sequencer.LogMismatch, match="unfinished"):
        await tickets(deployment)
    assert [each[1] for each in await harm.findings(deployment)] == ["unfinished_copy"]
    async with admin_of(deployment) as admin:
        for command in (admin.rebuild(), admin.resume("in a hurry", margin=0), admin.replay(1)):
            with pytest.raises(sequencer.LogMismatch):
                await command
    assert (await copy(other, deployment, seal=True)).written == 1
    assert await tickets(deployment) == 12


async def interrupt_copy(source, target, monkeypatch):
    """Leave the first nine events in the target, each from an append of its own."""

    async def crash(self):
        raise sequencer.Unavailable("cut off")

    await fill(source)
    with monkeypatch.context() as patch, pytest.raises(sequencer.Unavailable):
        patch.setattr(appender, "MAX_APPEND_BYTES", 1)
        patch.setattr(copying.Copier, "_flush", crash)
        await copy(source, target, seal=True)


async def test_emptying_the_store_of_a_half_filled_target_lets_no_writer_in(
    other, deployment, monkeypatch, tmp_path
):
    await interrupt_copy(other, deployment, monkeypatch)
    await harm.lose_store(deployment)
    for store in (deployment.store, "memory://"):
        with pytest.raises(sequencer.LogMismatch, match="has not ended"):
            await tickets(dataclasses.replace(deployment, store=store))
    assert [(each.state, each.head) for each in await status(deployment)] == [("copying", 9)]
    assert [each[1] for each in await harm.findings(deployment)] == ["unfinished_copy"]
    async with admin_of(deployment) as admin:
        for command in (admin.rebuild(), admin.replay(1), admin.export_log(tmp_path / "partial")):
            with pytest.raises(sequencer.LogMismatch, match="has not ended"):
                await command
    assert (await copy(other, deployment, seal=True)).written == 1
    assert await tickets(deployment) == 11


async def test_a_copy_ends_although_its_store_is_emptied_meanwhile(embedded, other, monkeypatch):
    await fill(embedded)
    transfer = copying.Copier.transfer

    async def transfer_and_empty(self):
        await transfer(self)
        await harm.lose_store(other)
        with pytest.raises(sequencer.LogMismatch, match="has not ended"):
            await tickets(other)

    monkeypatch.setattr(copying.Copier, "transfer", transfer_and_empty)
    await copy(embedded, other, seal=True)
    assert await tickets(other) == 11


async def test_a_copy_stops_if_the_store_is_emptied_while_it_is_filled(
    embedded, other, monkeypatch
):
    await fill(embedded)
    catch_up = copying.catch_up

    async def empty_and_catch_up(*arguments):
        await harm.lose_store(other)
        await catch_up(*arguments)

    with monkeypatch.context() as patch, pytest.raises(sequencer.Busy, match="emptied"):
        patch.setattr(copying, "catch_up", empty_and_catch_up)
        await copy(embedded, other, seal=True)
    assert await tickets(embedded) == 11


async def test_a_copy_that_is_given_up_is_resumed_with_a_margin(embedded, other, monkeypatch):
    await interrupt_copy(embedded, other, monkeypatch)
    await harm.lose_store(other)
    async with admin_of(other) as admin:
        with pytest.raises(sequencer.InvalidInput, match="--margin"):
            await admin.resume("the source is gone")
        await admin.resume("the source is gone", margin=5)
    assert await tickets(other) == 15


@pytest.mark.parametrize("shared", ["log", "store"])
async def test_a_copy_knows_its_source_under_another_name(deployment, other, monkeypatch, shared):
    await fill(deployment)
    if shared == "store":
        await harm.lose_store(deployment)
    monkeypatch.setattr(admin_module, "same_place", lambda *urls: False)
    target = dataclasses.replace(other, **{shared: getattr(deployment, shared)})
    with pytest.raises(sequencer.InvalidInput, match="must not be the source's"):
        await copy(deployment, target, seal=True)
    await harm.lose_store(deployment)
    assert await tickets(deployment) == 11
    assert await is_clean(deployment)


@pytest.mark.parametrize(
    ("one", "other", "same"),
    [
        ("postgresql://u:p@/db?host=/run/old", "postgresql://u:p@/db?host=/run/new", False),
        ("postgresql://h?dbname=old", "postgresql://h?dbname=new", False),
        ("postgresql://h/db", "postgresql://h/db?sslmode=require&port=5433", False),
        ("postgresql:///db?hostaddr=::1", "postgresql:///db", False),
        ("postgresql://?service=old", "postgresql://?service=new", False),
        ("redis://h?db=1", "redis://h?db=2", False),
        ("postgresql://u:p@h/db?sslmode=require", "postgresql://h/db", True),
        ("postgresql://?host=h&dbname=db", "postgresql://?dbname=db&password=p&host=h", True),
    ],
)
def test_an_option_that_names_the_server_or_database_tells_two_places_apart(one, other, same):
    assert same_place(one, other) == same


@pytest.mark.servers
async def test_a_copy_fills_another_database_of_the_same_redis(embedded, other, url_of):
    server = "/".join(url_of("redis").split("/")[:3])
    source = dataclasses.replace(embedded, store=f"{server}?db=0")
    target = dataclasses.replace(other, store=f"{server}?db=1")
    await fill(source)
    await copy(source, target, seal=True)
    assert await tickets(target) == 11


async def test_a_target_issues_nothing_before_its_source_is_sealed(embedded, other):
    await fill(embedded)

    def interrupt(task, done, total):
        if task.startswith("comparing"):
            raise sequencer.Unavailable("cut off")

    async with admin_of(embedded, progress=interrupt) as admin:
        with pytest.raises(sequencer.Unavailable):
            await admin.copy(other.log, seal=True)
    assert [(each.state, each.checkpoint) for each in await status(other)] == [("copying", 10)]
    assert await tickets(embedded) == 11


async def test_an_interrupted_import_issues_nothing_and_goes_on(
    embedded, other, tmp_path, monkeypatch
):
    await fill(embedded)
    await export(embedded, path := tmp_path / "export")

    async def crash(self):
        raise sequencer.Unavailable("cut off")

    async with admin_of(other) as admin:
        with monkeypatch.context() as patch, pytest.raises(sequencer.Unavailable):
            patch.setattr(appender, "MAX_APPEND_BYTES", 1)
            patch.setattr(copying.Copier, "_flush", crash)
            await admin.import_log(path)
        with pytest.raises(sequencer.LogMismatch, match="unfinished"):
            await tickets(other)
        with pytest.raises(sequencer.LogMismatch, match="run it again"):
            await admin.export_log(tmp_path / "partial")
        assert (await admin.import_log(path)).written == 1
    assert await tickets(other) == 11


async def test_a_sealed_log_gets_no_second_successor(embedded, other, tmp_path, caplog):
    await fill(embedded)
    await copy(embedded, other, seal=True)
    with pytest.raises(sequencer.LogSealed, match="copy that instead"):
        await copy(embedded, other, to_name="second")
    (tmp_path / "other.db").unlink()
    with pytest.raises(sequencer.LogNotFound):
        await copy(embedded, other, seal=True)
    await export(embedded, tmp_path / "export")
    assert "the export lacks" in caplog.text


async def test_of_two_copies_that_seal_at_once_one_issues(embedded, other):
    await fill(embedded)
    targets = [dataclasses.replace(other, name=name) for name in ("one", "two")]
    copies = [copy(embedded, each, to_name=each.name, seal=True) for each in targets]
    outcomes = await asyncio.gather(*copies, return_exceptions=True)
    assert {type(each) for each in outcomes} == {copying.Copied, sequencer.LogSealed}
    assert {(await status(each))[0].state for each in targets} == {"ok", "copying"}


@pytest.fixture
def two_databases(embedded, url_of):
    """Two targets on one PostgreSQL, whose URLs differ only in an option."""
    server, names = url_of("postgres"), [f"db_{uuid.uuid4().hex}" for _ in range(2)]
    with psycopg.connect(server, autocommit=True) as connection:
        for name in names:
            connection.execute(f"CREATE DATABASE {name}")
        urls = [f"{server}?dbname={name}" for name in names]
        yield [dataclasses.replace(embedded, log=url, store=url) for url in urls]
        for name in names:
            connection.execute(f"DROP DATABASE {name} WITH (FORCE)")


@pytest.mark.servers
async def test_a_seal_tells_its_successor_by_the_options_too(embedded, two_databases, monkeypatch):
    given_up, successor = two_databases
    await interrupt_copy(embedded, given_up, monkeypatch)
    await copy(embedded, successor, seal=True)
    assert await tickets(successor) == 11
    with pytest.raises(sequencer.LogSealed, match=successor.log.partition("?")[2]):
        await copy(embedded, given_up, seal=True)
    with pytest.raises(sequencer.LogMismatch, match="unfinished"):
        await tickets(given_up)


@pytest.mark.servers
async def test_a_successor_without_options_is_none_of_those_with_options(
    embedded, two_databases, url_of, monkeypatch
):
    given_up = two_databases[0]
    successor = dataclasses.replace(embedded, log=url_of("postgres"), store=url_of("postgres"))
    await interrupt_copy(embedded, given_up, monkeypatch)
    await copy(embedded, successor, seal=True)
    assert await tickets(successor) == 11
    with pytest.raises(sequencer.LogSealed):
        await copy(embedded, given_up, seal=True)
    with pytest.raises(sequencer.LogMismatch, match="unfinished"):
        await tickets(given_up)


async def test_a_seal_of_version_0_1_names_its_successor_without_options(log):
    await sealing.seal(log, "postgresql:///db, named shop")
    for url in ("postgresql:///db", "postgresql:///db?host=/run/new"):
        assert await sealing.is_sealed_for(log, 0, sealing.name_successor(url, "shop"))
        with pytest.raises(sequencer.LogSealed):
            await sealing.is_sealed_for(log, 0, sealing.name_successor(url, "other"))


async def test_a_seal_of_version_0_1_names_a_relative_path(log, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    await sealing.seal(log, "sqlite:///new.db, named shop")
    assert await sealing.is_sealed_for(log, 0, sealing.name_successor("sqlite:///new.db", "shop"))


async def test_a_seal_tells_one_relative_path_in_two_folders_apart(embedded, tmp_path, monkeypatch):
    target = dataclasses.replace(embedded, log="sqlite:///new.db", store="sqlite:///new.db")
    for folder in ("given up", "successor"):
        (tmp_path / folder).mkdir()
    monkeypatch.chdir(tmp_path / "given up")
    await interrupt_copy(embedded, target, monkeypatch)
    monkeypatch.chdir(tmp_path / "successor")
    await copy(embedded, target, seal=True)
    assert await tickets(target) == 11
    monkeypatch.chdir(tmp_path / "given up")
    with pytest.raises(sequencer.LogSealed, match="successor"):
        await copy(embedded, target, seal=True)
    with pytest.raises(sequencer.LogMismatch, match="unfinished"):
        await tickets(target)


async def test_nothing_is_sealed_for_memory(embedded):
    await fill(embedded)
    with pytest.raises(sequencer.InvalidInput, match="keeps nothing"):
        await copy(embedded, dataclasses.replace(embedded, log="memory://", store=None), seal=True)
    assert await tickets(embedded) == 11


@pytest.mark.parametrize("partitions", [1, 2])
async def test_a_target_with_other_data_is_refused(embedded, other, partitions):
    await fill(embedded)
    await fill(other, 2, partitions=partitions)
    with pytest.raises(sequencer.LogMismatch, match="not from this source"):
        await copy(embedded, other, partitions=partitions, seal=True)
    assert (await tickets(embedded), await tickets(other)) == (11, 3)


async def test_a_copy_onto_itself_or_of_a_cut_log_is_refused(embedded, other):
    await fill(embedded)
    alias = embedded.log.replace("/numbers.db", "/./numbers.db")
    with pytest.raises(sequencer.InvalidInput, match="must not be the source's"):
        await copy(embedded, dataclasses.replace(other, log=alias), seal=True)
    harm.delete(embedded, 9)
    with pytest.raises(sequencer.LogMismatch):
        await copy(embedded, other)


async def export(deployment, path):
    async with admin_of(deployment) as admin:
        await admin.export_log(path)
    return path.read_text("utf-8")


async def test_an_export_comes_back_byte_for_byte(other, deployment, tmp_path):
    async with harm.storage_of(other, access=Access.CREATE) as (log, _):
        await log.append(0, START, chain(3, payload=Raw('{\r\n"a": "é\u2028"}'.encode())))
    await tickets(other)
    await export(other, tmp_path / "first")
    async with admin_of(deployment) as admin:
        assert (await admin.import_log(tmp_path / "first")).events == 4
        with pytest.raises(sequencer.InvalidInput, match="never replaced"):
            await admin.export_log(tmp_path / "first")
    assert await export(deployment, tmp_path / "second") == (tmp_path / "first").read_text("utf-8")


async def test_an_import_tells_compression_by_the_content_and_warns(
    embedded, other, tmp_path, caplog
):
    await fill(embedded)
    async with admin_of(embedded) as admin:
        await admin.export_log(packed := tmp_path / "export.GZ")
    assert gzip.decompress(packed.read_bytes()).decode() == await export(embedded, tmp_path / "a")
    async with admin_of(other) as admin:
        assert (await admin.import_log(packed.rename(tmp_path / "export.jsonl"))).events == 10
    assert "can repeat" in caplog.text


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
async def test_an_export_may_be_saved_again_on_windows(embedded, other, tmp_path, encoding):
    await fill(embedded, workspace="müller")
    text = await export(embedded, path := tmp_path / "export")
    path.write_bytes(f"\n{text}\n".replace("\n", "\r\n").encode(encoding))
    async with admin_of(other) as admin:
        await admin.import_log(path)
    assert await tickets(other, 1, "müller") == 11


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda lines: lines[:-1], "end marker is missing"),
        (lambda lines: [*lines[:3], lines[3][:40]], "line 4: the line was cut short"),
        (lambda lines: lines[:-2] + lines[-1:], "counts other events"),
        (lambda lines: lines[:2] + lines[3:], "line 3: event 3 stands at offset 2"),
        (lambda lines: [line.replace(b"acme", b"acne") for line in lines], "event 1 was altered"),
        (lambda lines: lines * 2, "two files joined"),
        (lambda lines: [lines[0].replace(b'ions":1', b'ions":7'), *lines[1:]], "does not belong"),
        (lambda lines: [], "is empty"),
        (lambda lines: lines[1:], "not the header"),
        (lambda lines: [b'{"export_format":2}'], "upgrade"),
        (lambda lines: [bz2.compress(b"".join(lines))], "unpack it"),
        (lambda lines: [gzip.compress(b"".join(lines))[:-4]], "cut short or damaged"),
        (lambda lines: [gzip.compress(b"".join(lines))[:-8], bytes(8)], "cut short or damaged"),
        (lambda lines: [gzip.compress(b"")[:10], b"\xff" * 99], "cut short or damaged"),
    ],
)
async def test_a_spoilt_export_creates_nothing(embedded, other, tmp_path, spoil, message):
    await fill(embedded)
    text = await export(embedded, path := tmp_path / "export")
    path.write_bytes(b"".join(spoil(text.encode().splitlines(keepends=True))))
    async with admin_of(other) as admin:
        with pytest.raises(sequencer.SequencerError, match=message):
            await admin.import_log(path)
    assert not (tmp_path / "other.db").exists()
