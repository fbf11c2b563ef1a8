"""`verify`, `rebuild`, `resume` and `copy` understand every kind of series and number."""

import dataclasses
from datetime import date

import pytest

from sequencer.documents.importing import history
from tests.recovery import harm

TILL = {"format": "{till} {0}", "reset": "weekly", "unique_within": "period", "maximum": 99}
PAST = "tenant,series,number,date,object\nacme,s,A3,2025-01-03,o:3\nacme,s,A1,2025-01-01,o:1\n"


@pytest.fixture
async def filled(embedded, tmp_path):
    (tmp_path / "past.csv").write_text(PAST)
    async with embedded.connect() as seq:
        docs = seq.documents
        await docs.define("acme", "s", format="A{0}", chronological=True)
        await docs.import_file(tmp_path / "past.csv")
        await docs.issue("acme", "s", object_ref=("o", 4), at=date(2062, 1, 1))
        await docs.define("acme", "till", **TILL)
        for day in (date(2025, 1, 1), date(2025, 2, 1)):
            await docs.issue("acme", "till", at=day, fields={"till": "T"})
        await docs.void("acme", "s", "A4", reason="wrong year")
    return embedded


async def require_whole(deployment):
    assert await harm.is_clean(deployment)
    async with deployment.connect(partitions=None) as seq:
        docs = seq.documents
        assert (await docs.issue("acme", "s", object_ref=("o", 1))).value == "A1"
        assert (await docs.find("acme", "s", "A4")).status == "void"
        assert (await docs.issue("acme", "s", object_ref=("o", 4))).value == "A5"
        assert (await docs.find("acme", "till", "T 1", "2025-W01")).date == date(2025, 1, 1)
        assert await docs.peek("acme", "till", at=date(2025, 2, 1), fields={"till": "T"}) == "T 2"
    assert await harm.is_clean(deployment)


async def test_a_rebuild(filled):
    async with harm.admin_of(filled) as admin:
        await admin.rebuild()
    await require_whole(filled)


async def test_a_copy_to_other_partitions(filled, tmp_path):
    url = f"sqlite:///{tmp_path}/copy.db"
    async with harm.admin_of(filled) as admin:
        await admin.copy(url, partitions=3)
    await require_whole(dataclasses.replace(filled, log=url, store=url))


@pytest.mark.parametrize("kept", [1, 3])
async def test_a_resume_after_the_log_has_lost_its_tail(filled, release, kept):
    harm.delete(filled, kept + 1)
    async with harm.admin_of(filled) as admin:
        await admin.resume("disk failed", margin=0)
    assert "format version 2" in release.cli("next", "acme", "ticket", env=filled.env).stderr
    await harm.lose_store(filled)
    await require_whole(filled)


async def test_verify_finds_a_past_document_on_a_used_counter(filled, tmp_path, monkeypatch):
    monkeypatch.setattr(history, "_is_new", lambda number, known, force: True)
    (tmp_path / "past.csv").write_text(PAST.replace("o:", "other:"))
    async with filled.connect() as seq:
        await seq.documents.import_file(tmp_path / "past.csv")
    assert {finding[:2] for finding in await harm.findings(filled)} == {
        ("critical", "duplicate_numbers")
    }
