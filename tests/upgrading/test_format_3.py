"""A trimmed log and its archive, as tests/format_3 stores them, open and go on.

Events 1 to 7 are a series, 3 tickets and 3 invoices. The snapshot stands at 7, the log starts at 7,
event 8 is the trim's note, and event 9 is a ticket. A shared writer has left writer.heads.
"""

import gzip
import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

import sequencer
from sequencer.server.shared_writer.known_heads import KnownHeads
from tests.recovery import harm
from tests.recovery.archiving.archived import Archived

FILES = Path(__file__).parents[1] / "format_3"


@pytest.fixture
def site(database, tmp_path):
    return Archived(database, shutil.copytree(FILES / "archive", tmp_path / "archive"))


@pytest.mark.parametrize("left", ["everything", "log and snapshot", "log", "archive"])
async def test_it_goes_on_from_what_is_left(site, left, caplog):
    if left != "everything":
        await harm.lose_store(site.deployment)
    if left == "log":
        shutil.rmtree(site.snapshots()[0])
    if left == "archive":
        await harm.lose_log(site.deployment)
        async with site.admin() as admin:
            assert (await admin.import_log(site.url)).events == 9
            await admin.resume("the log was lost", margin=0)
    caplog.set_level("INFO", "sequencer")
    async with site.connect() as seq:
        assert await seq.next("acme", "ticket", idempotency_key="key-1") == 2
        assert await seq.next("acme", "ticket") == 5
        assert (await seq.documents.issue("acme", "invoice")).value == "INV-0004"
        assert (await seq.documents.report())[0].committed == [(1, 4)]
    assert ("the store is filled from" in caplog.text) == (left == "log and snapshot")
    resumed = left == "archive"
    assert await site.findings() == ([("explained", "resumed")] if resumed else [])
    assert (await site.trim()).log_start == (14 if resumed else 11)


def newer(data):
    return data.replace(b'"archive_format":1', b'"archive_format":2')


async def test_a_newer_segment_is_refused(site):
    segment = site.segments()[0]
    segment.write_bytes(gzip.compress(newer(gzip.decompress(segment.read_bytes()))))
    async with site.admin() as admin:
        with pytest.raises(sequencer.NewerFormat, match=segment.name):
            await admin.log().first()


async def test_a_newer_archive_is_refused(site):
    description = site.folder / "sequencer/archive.json"
    description.write_bytes(newer(description.read_bytes()))
    async with site.admin() as admin:
        for call in (admin.archive, lambda: admin.import_log(site.url)):
            with pytest.raises(sequencer.NewerFormat, match=description.name):
                await call()


async def test_a_newer_snapshot_is_passed_over(site, caplog):
    index = site.snapshots()[0] / "index.json"
    index.write_text(json.dumps({"archive_format": 2}))
    await harm.lose_store(site.deployment)
    assert await site.tickets() == 5
    assert "has format version 2" in caplog.text


async def test_the_heads_of_a_shared_writer_show_a_log_that_has_gone_back(database):
    async def check():
        async with harm.storage_of(database) as (log, _):
            heads = KnownHeads(log, FILES / "writer.heads")
            heads.inherit()
            await heads.check([0])

    await check()
    with closing(sqlite3.connect(database.log.removeprefix("sqlite:///"))) as file, file:
        file.execute("DELETE FROM plog WHERE offset = 9")
    with pytest.raises(sequencer.LogMismatch, match="Numbers would repeat"):
        await check()
