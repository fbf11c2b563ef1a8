"""The archive in S3. Every test runs with the private server's variables, and no others of AWS."""

import asyncio
import os
import threading

import pytest

import sequencer
from storage_adapters.places.s3 import Bucket
from storage_adapters.places.urls import parse_archive_url
from testbed.s3 import S3Server
from tests.recovery import harm
from tests.recovery.archiving.archived import Archived

pytestmark = pytest.mark.servers


@pytest.fixture(scope="module")
def server():
    with S3Server() as server:
        yield server


@pytest.fixture(autouse=True)
def only_the_private_server(server, monkeypatch):
    for variable in [each for each in os.environ if each.startswith("AWS_")]:
        monkeypatch.delenv(variable)
    for variable, value in server.environment.items():
        monkeypatch.setenv(variable, value)


@pytest.fixture
def bucket(server, embedded, name):
    return Archived(embedded, None, server.new_archive(name))


@pytest.mark.parametrize("kind", ["folder", "s3"])
async def test_a_place_creates_and_never_replaces(kind, bucket, tmp_path):
    place = parse_archive_url(bucket.url if kind == "s3" else (tmp_path / "a").as_uri())(5)
    assert (await place.get("a/b/c"), await place.names("a")) == (None, [])
    assert [await place.create("a/b/c", data) for data in (b"first", b"second")] == [True, False]
    await place.create("a/d", b"")
    assert (await place.get("a/b/c"), sorted(await place.names("a"))) == (b"first", ["b", "d"])
    for _ in range(2):
        await place.delete("a/b/c")
    assert await place.names("a") == ["d"]
    await place.close()


async def test_trim_snapshot_restore_and_import(bucket):
    await bucket.tickets(3)
    restore = bucket.back_up()
    await bucket.tickets(3)
    assert (await bucket.trim()).log_start == 6
    await harm.lose_store(bucket.deployment)
    assert (await bucket.tickets(), await bucket.findings()) == (7, [])
    restore()
    with pytest.raises(sequencer.LogMismatch, match="the archive at s3://"):
        await bucket.tickets()
    async with bucket.admin() as admin:
        assert (await admin.import_log(bucket.url)).written == 3


async def test_a_frozen_server_holds_up_no_number(bucket, server, monkeypatch):
    monkeypatch.setattr("sequencer.engine.archive.catalog.HURRY_SECONDS", 0.05)
    server.process.freeze()
    try:
        async with asyncio.timeout(4):
            assert await bucket.tickets(3) == 3
    finally:
        server.process.thaw()


async def test_a_missing_bucket_is_named(bucket, server):
    await bucket.tickets()
    bucket.url = f"s3://nowhere?endpoint={server.url}"
    with pytest.raises(sequencer.Unavailable, match=r"s3://nowhere .*NoSuchBucket"):
        await bucket.run()
    assert await bucket.tickets() == 2


@pytest.mark.parametrize("start", ["me:hunter2@bucket?", "?", "bucket?secret=hunter2&"])
def test_a_wrong_url_is_refused_without_its_secret(start, server):
    with pytest.raises(sequencer.InvalidInput, match="S3 archive") as refusal:
        parse_archive_url(f"s3://{start}endpoint={server.url}")
    assert "hunter2" not in str(refusal.value)


async def test_a_wait_for_credentials_holds_up_no_number(bucket, monkeypatch):
    monkeypatch.setattr("sequencer.engine.archive.catalog.HURRY_SECONDS", 0.05)
    over = threading.Event()
    monkeypatch.setattr(Bucket, "_connect", lambda _: over.wait())
    try:
        assert await bucket.tickets(2) == 2
    finally:
        over.set()


async def test_a_token_with_a_line_break_is_not_quoted(bucket, monkeypatch):
    await bucket.tickets()
    monkeypatch.setenv("AWS_SESSION_TOKEN", "dummy-hunter2\n")
    with pytest.raises(sequencer.Unavailable) as refusal:
        await bucket.run()
    assert "hunter2" not in str(refusal.value) and "line break" in str(refusal.value)
