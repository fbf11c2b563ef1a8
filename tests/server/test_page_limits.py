"""What keeps a visitor's text harmless, and a visit's work small."""

import asyncio
import re

import pytest

import sequencer
from sequencer.server.pages import numbers, overview, pace, search, visit
from tests.server.books import issue
from tests.server.test_pages import client, listed, words
from tests.support.faults import Gate
from tests.support.serving import serve


@pytest.fixture
async def seq(url, monkeypatch):
    monkeypatch.setattr(pace, "_REST_FACTOR", 0)
    async with sequencer.connect(url) as seq:
        await seq.documents.define("acme", "a", format="A{0}")
        yield seq


async def test_a_name_is_no_markup_in_a_page_and_no_header_of_a_file(seq, http):
    name = '"><img src=x>\u202e;'
    await seq.documents.define(name, name, format="{0}")
    await seq.documents.issue(name, name, actor=name)
    fields = {"tenant": name, "series": name, "period": "all", "q": "1"}
    for path in ("/", "/tenant", "/numbers", "/search", "/audit"):
        page = (await http.get(path, params=fields)).text
        assert "&lt;img src=x&gt;\\u202e" in page and "<img" not in page, path
    header = (await http.get("/numbers.csv", params=fields)).headers["content-disposition"]
    assert header == 'attachment; filename="numbers-img-src-x-img-src-x-all.csv"'


async def test_a_misspelt_tenant_pushes_no_report_out_of_memory(seq, log, store, monkeypatch):
    monkeypatch.setattr(visit, "_KEPT_LEDGERS", 1)
    async with serve(log, store) as url, client(url) as http:
        await http.get("/tenant?tenant=acme")
        await http.get("/tenant?tenant=acne")
        before = log.entries_read
        assert (await http.get("/tenant?tenant=acme")).status_code == 200
        assert log.entries_read == before


@pytest.mark.parametrize("text", ["1", "X1"])
async def test_a_search_looks_only_in_the_newest_series_and_says_so(seq, http, monkeypatch, text):
    for series in "bcd":
        await seq.documents.define("acme", series, format="X{0}")
        await seq.documents.issue("acme", series)
    whole = await http.get(f"/search?tenant=acme&q={text}")
    monkeypatch.setattr(search, "_MAX_LOOKUPS", 2)
    cut = await http.get(f"/search?tenant=acme&q={text}")
    assert re.findall(r"audit\?tenant=acme&amp;series=(\w)", cut.text) == ["d", "c"]
    assert len(listed(whole)) == 3 and "newest" in words(cut) and "newest" not in words(whole)


async def test_the_overview_looks_back_only_so_far(seq, http, log, monkeypatch):
    monkeypatch.setattr(overview, "_FURTHER_STRETCHES", 1)
    await issue(seq, "acme", "a", 300)
    before = log.entries_read
    assert "acme" in words(await http.get("/"))
    assert 128 <= log.entries_read - before < 140


async def test_a_list_that_finds_nothing_in_time_offers_to_go_on(seq, http, monkeypatch):
    monkeypatch.setattr(numbers, "READ_SECONDS", 0)
    for held in [await seq.documents.reserve("acme", "a") for _ in range(101)]:
        await seq.documents.cancel("acme", held.id, reason="not needed")
    page = await http.get("/numbers?tenant=acme&series=a&period=all&status=expired")
    assert "no expired numbers so far" in words(page) and "start=101" in page.text


async def test_a_stuck_page_does_not_hold_up_the_overview(seq, http, monkeypatch):
    monkeypatch.setattr(visit.Ledger, "advance", gate := Gate())
    stuck = asyncio.create_task(http.get("/tenant?tenant=acme"))
    await gate.reached.wait()
    assert (await http.get("/")).status_code == 200 and not stuck.done()
    monkeypatch.undo()
    gate.opened.set()
    await stuck


async def test_a_download_that_has_begun_is_not_sent_away(monkeypatch):
    monkeypatch.setattr(pace, "MAX_WAITING", 0)
    turns = pace.Pace(lambda: False)
    async with turns.turn(patient=True):
        with pytest.raises(sequencer.Busy, match="too many"):
            await turns.turn().__aenter__()
