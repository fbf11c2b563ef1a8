"""What the pages say, and how much work they do for it."""

import asyncio
import csv
import io
import re
from datetime import date
from html import unescape
from itertools import islice

import httpx
import pytest

import sequencer
from sequencer.errors import Busy
from sequencer.routing import partition_of
from sequencer.server.pages import audit, ledger, numbers, pace, visit
from sequencer.server.pages.ledger import TURN_EVENTS
from sequencer.server.pages.routes import PAGES
from tests.server.books import issue, keep_books
from tests.support.faults import Gate, connect_to
from tests.support.serving import TOKEN, command, in_front_of, serve

FIELDS = {"tenant": "acme", "series": "invoice", "period": "2024", "q": "order:17"}


@pytest.fixture
async def seq(url, monkeypatch):
    monkeypatch.setattr(pace, "_REST_FACTOR", 0)
    async with sequencer.connect(url) as seq:
        await keep_books(seq)
        yield seq


def client(url):
    return httpx.AsyncClient(base_url=url, verify=False, trust_env=False)


def words(response):
    return " ".join(unescape(re.sub(r"<[^>]*>", " ", response.text)).split())


def rows(response):
    return list(csv.DictReader(io.StringIO(response.content.decode("utf-8-sig"))))


async def all_pages(http, address):
    while address:
        yield (response := await http.get(address))
        link = re.search(r'rel="next" href="(.*?)"', response.text)
        address = link and unescape(link[1])


async def test_every_page_only_reads(seq, http, log):
    events = len(log.entries[0])
    for path in PAGES:
        response = await http.get(path, params=FIELDS)
        assert response.status_code == 200, path
        assert "unsafe" not in response.headers["content-security-policy"]
    assert len(log.entries[0]) == events


async def test_the_pages_show_what_another_process_wrote(deployment):
    async with in_front_of(deployment.connect()) as url, client(url) as http:
        async with deployment.connect() as seq:
            await keep_books(seq)
        assert "acme" in words(await http.get("/"))
        assert "40 committed 3 open" in words(await http.get("/tenant?tenant=acme"))
        assert len(rows(await http.get("/audit.csv", params=FIELDS))) == 121


async def test_every_page_needs_the_token(log, store):
    async with serve(log, store, token=TOKEN) as url, client(url) as http:
        assert {(await http.get(path, params=FIELDS)).status_code for path in PAGES} == {401}


async def test_the_overview_shows_lag_and_recent_tenants(log, store):
    async with serve(log, store, flush_interval_seconds=3600) as url, client(url) as http:
        for id in "abc":
            await http.post("/v1/commands", json=command(id))
        assert "active acme Partitions Partition State Events Lag 0 ok 3 3" in words(
            await http.get("/")
        )


@pytest.mark.parametrize("partitions", [1, 32])
async def test_the_recent_tenants_are_the_latest_however_the_log_is_paged(tmp_path, partitions):
    connecting = sequencer.connect(f"sqlite:///{tmp_path}/a.db", partitions=partitions)
    names = (f"t{n}" for n in range(10_000))
    # All share a partition, whose last events are all of one tenant.
    tenants = list(islice((n for n in names if partition_of(n, partitions) == 0), 30))
    async with in_front_of(connecting) as url, client(url) as http, sequencer.connect(url) as seq:
        await seq.next("elsewhere", "ticket")
        for tenant in [*tenants, tenants[0]]:
            await seq.documents.define(tenant, "a", format="{0}")
            await seq.documents.issue(tenant, "a", payload="x" * 100_000)
        await issue(seq, tenants[1], "a", 300)
        shown = re.findall(r"<bdi>(.*?)</bdi>", (await http.get("/")).text)
    assert shown == [tenants[1], tenants[0], *tenants[:7:-1]]


async def test_a_damaged_event_hides_no_other_recent_tenant(seq, http, log):
    log.entries[0][-2].data += b" "
    assert "Recently active globex acme" in words(await http.get("/"))


async def test_a_tenants_page_follows_the_log(seq, http):
    text = words(await http.get("/tenant?tenant=acme"))
    assert "Every number is accounted for" in text and "receipt" not in text
    assert "committed 1..99, 101..120 void 100 (wrong customer)" in text
    assert "gaps allowed · up to 500" in text
    assert "8 committed 1 void 491 left committed 1..8 void 9 (entered twice)" in text
    await seq.documents.issue("acme", "invoice", at=date(2025, 2, 1))
    assert "2025 41 committed 3 open committed" in words(await http.get("/tenant?tenant=acme"))


async def test_a_damaged_event_shows_as_a_missing_number(seq, http, log):
    entry = next(each for each in log.entries[0] if b"INV-2024-0007" in each.data)
    entry.data = entry.data.replace(b"INV", b"VNI")
    text = words(await http.get("/tenant?tenant=acme"))
    assert (
        "Numbers are missing in invoice 2024" in text and "118 committed 1 void 1 missing" in text
    )
    assert "accounted for" not in text


async def test_a_damaged_last_number_leaves_no_gap_and_still_a_warning(seq, http, log):
    entry = next(each for each in log.entries[0] if b"INV-2024-0120" in each.data)
    entry.data = entry.data.replace(b"INV", b"VNI")
    text = words(await http.get("/tenant?tenant=acme"))
    assert "1 of this tenant's events cannot be read" in text and "accounted for" not in text


async def test_a_reservation_becomes_overdue_without_an_event(log, store):
    now = [1_800_000_000.0]
    async with connect_to(log, store, None, lambda: now[0]) as seq:
        await keep_books(seq)
    async with serve(log, store, clock=lambda: now[0]) as url, client(url) as http:
        assert "overdue" not in words(await http.get("/tenant?tenant=acme"))
        now[0] += 86_400
        assert "overdue 42..44" in words(await http.get("/tenant?tenant=acme"))


async def test_search_finds_a_number_in_each_period_that_prints_it(seq, http):
    await seq.documents.define(
        "acme", "till", format="T:{0}", reset="yearly", unique_within="period"
    )
    for year in (2024, 2025):
        await seq.documents.issue("acme", "till", at=date(year, 3, 1))

    async def found(text):
        response = await http.get("/search", params={"tenant": "acme", "q": text})
        assert response.status_code == 200
        return re.findall(r'"Date" class="whole">([\d-]+)', response.text)

    assert await found("T:1") == ["2025-03-01", "2024-03-01"]
    assert await found(" INV-2025-0001 ") == await found("order:17") == ["2025-01-02"]
    for text in ("INV-2025-0999", ":", "x" * 1000, "\0"):
        assert await found(text) == []


def listed(response):
    """The number and the status of each row."""
    found = re.findall(r'scope="row"(.*?)<td.*?class="state (\w+)', response.text, re.S)
    return [(re.sub(r"<?[^<>]*>", "", cell).strip(), status) for cell, status in found]


async def leave_gaps(seq):
    """2023 lacks the counters 2 and 3, and from 5 nearly a billion."""
    past = [[f"INV-2023-{n:04}", "2023-05-01"] for n in (1, 4, 10**9)]
    payload = {"series": "invoice", "documents": past, "reason": "moved here"}
    await seq.execute("acme", "documents.import_numbers", payload)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("12", ["Counter 12", "INV-2025-0012", "INV-2024-0012"]),
        ("00008", ["Counter 8", "CN-008", "INV-2025-0008", "INV-2024-0008"]),
        ("2024-0012", ["INV-2024-0012"]),
        ("inv-2025-0012", ["INV-2025-0012"]),
        ("1000000001", []),
        ("0", []),
        ("9" * 5000, []),
        ("²", []),
    ],
    ids=lambda value: str(value)[:15],
)
async def test_search_finds_a_counter_and_a_part_that_holds_it(seq, http, text, values):
    await leave_gaps(seq)
    response = await http.get("/search", params={"tenant": "acme", "q": text})
    assert (response.status_code, [value for value, _ in listed(response)]) == (200, values)


@pytest.mark.parametrize("seconds", [0, 60])
async def test_the_list_and_its_file_are_cut_down_to_a_status(seq, http, monkeypatch, seconds):
    monkeypatch.setattr(numbers, "READ_SECONDS", seconds)
    await seq.documents.define("acme", "q", format="Q{0}", gaps="monotonic_gaps_allowed")
    await issue(seq, "acme", "q", 110)
    for held in [await seq.documents.reserve("acme", "q") for _ in range(105)][1:]:
        await seq.documents.cancel("acme", held.id, reason="not needed")
    await seq.documents.void("acme", "q", "Q215", reason="for good")
    for status, counters in {
        "committed": range(1, 111),
        "reserved": [111],
        "cancelled": range(112, 215),
        "void": [215],
        "expired": [],
        "missing": [],
    }.items():
        address = f"numbers?tenant=acme&series=q&period=all&status={status}"
        pages = [page async for page in all_pages(http, address)]
        wanted = [(f"Q{n}", status) for n in counters]
        assert [row for page in pages for row in listed(page)] == wanted
        file = await http.get(unescape(re.search(r'href="(numbers.csv.*?)"', pages[0].text)[1]))
        assert [(row["value"], row["status"]) for row in rows(file)] == wanted


async def test_a_missing_number_has_a_row_and_a_vast_gap_only_one(seq, http, log):
    entry = next(each for each in log.entries[0] if b"INV-2024-0007" in each.data)
    entry.data = entry.data.replace(b"INV", b"VNI")
    await leave_gaps(seq)
    place = "tenant=acme&series=invoice&period="
    file = rows(await http.get(f"/numbers.csv?{place}2023"))
    assert [(row["counter"], row["status"], row["reason"]) for row in file] == [
        ("1", "committed", "moved here"),
        ("2", "missing", "the log has no record of counters 2 to 3"),
        ("3", "missing", "the log has no record of counters 2 to 3"),
        ("4", "committed", "moved here"),
        ("5", "missing", "the log has no record of counters 5 to 999999999"),
        ("1000000000", "committed", "moved here"),
    ]
    missing = listed(await http.get(f"/numbers?{place}2023&status=missing"))
    assert missing == [(f"Counter {n}", "missing") for n in (2, 3, 5)]
    damaged = rows(await http.get(f"/numbers.csv?{place}2024"))
    assert (len(damaged), damaged[6]["status"]) == (120, "missing")


async def test_pages_of_numbers_hold_each_once(seq, http):
    pages = [
        p.text async for p in all_pages(http, "numbers?tenant=acme&series=invoice&period=2024")
    ]
    assert len(pages) == 2
    assert re.findall(r"<bdi>INV-2024-(\d+)", "".join(pages)) == [f"{n:04}" for n in range(1, 121)]


async def test_every_series_and_period_can_be_reached(seq, http):
    await seq.documents.define("many", "day", format="{YYYY}{MM}{DD}-{0}", reset="daily")
    for n in range(60):
        await seq.documents.issue("many", "day", at=date.fromordinal(739_000 + n))
        await seq.documents.next_sequence(f"s{n}", "many")
    for address, tag, count in (("", "h2", 61), ("&series=day", "h3", 60)):
        text = "".join([p.text async for p in all_pages(http, f"tenant?tenant=many{address}")])
        found = re.findall(f"<{tag}>(.*?)</{tag}>", text)
        assert len(found) == len(set(found)) == count


@pytest.mark.parametrize("seconds", [0, 60])
@pytest.mark.parametrize("series", [None, "invoice"])
async def test_the_trails_pages_and_file_hold_the_whole_audit(
    app, log, store, monkeypatch, series, seconds
):
    monkeypatch.setattr(audit, "READ_SECONDS", seconds)

    @app.command("bill")
    async def bill(tx, payload):
        for _ in range(130):  # One event over several pages.
            await tx.documents.issue("invoice")

    async with connect_to(log, store, app) as seq:
        await keep_books(seq)
        await seq.execute("acme", "bill", {})
        for _ in range(120):
            await seq.next("acme", "ticket")
        wanted = [entry.value or "" async for entry in seq.documents.audit("acme", series)]
    fields = f"tenant=acme&series={series or ''}"
    async with serve(log, store) as url, client(url) as http:
        shown = []
        async for page in all_pages(http, f"audit?{fields}"):
            values = re.findall(r'"Number" class="value">(?:<bdi.*?>)?(.*?)<', page.text)
            assert len(values) <= audit.ROWS and (values or "url=audit" in page.headers["refresh"])
            shown += values
        assert shown == wanted[::-1]
        assert [row["value"] for row in rows(await http.get(f"/audit.csv?{fields}"))] == wanted


async def test_the_trail_and_its_file_are_cut_down_to_dates(seq, http):
    page = await http.get("/audit?tenant=acme&since=2024-07-01&until=2025-01-02")
    assert re.findall(r"INV-\d+-\d+", page.text) == ["INV-2025-0001"]
    file = await http.get(unescape(re.search(r'href="(audit.csv.*?)"', page.text)[1]))
    assert [row["value"] for row in rows(file)] == ["INV-2025-0001"]


async def test_csv_cells_are_no_formulas(seq, http):
    await seq.documents.define("=Ä", "+s", format="-{0}")
    held = await seq.documents.reserve("=Ä", "+s")
    await seq.documents.cancel("=Ä", held.id, reason="@a;=b")
    for path in ("/audit.csv", "/numbers.csv", "/report.csv"):
        response = await http.get(path, params={"tenant": "=Ä", "series": "+s", "period": "all"})
        row = rows(response)[-1]
        assert (row["tenant"], row["series"]) == ("'=Ä", "'+s")
        assert "@a;'=b" in response.text


@pytest.mark.parametrize(
    ("address", "status", "message"),
    [
        ("/tenant", 400, "name a tenant"),
        ("/tenant?tenant=Acme", 404, "no tenant of this name"),
        ("/tenant?tenant=acme&series=x", 404, "no series of this name"),
        ("/tenant?tenant=" + "x" * 5000, 400, "tenant"),
        ("/audit?tenant=acme&at=-1", 400, "`at` must be a whole number"),
        ("/?skip=" + "9" * 5000, 400, "`skip` must be a whole number"),
        ("/numbers.csv?tenant=acme&series=invoice&period=soon", 400, "period"),
        ("/numbers?tenant=acme&series=invoice&period=2024&status=viod", 400, "mean 'void'"),
        ("/audit?tenant=acme&since=31.12.", 400, "`since` must be a date"),
        ("/search?tenant=acme&q=+", 400, "type a number"),
    ],
    ids=lambda value: str(value)[:30],
)
async def test_a_wrong_address_gets_a_page_that_says_why(seq, http, address, status, message):
    response = await http.get(address)
    assert (response.status_code, response.headers["content-type"][:9]) == (status, "text/html")
    assert message in words(response)


async def test_a_tenant_costs_its_own_events_once_and_a_request_a_bounded_part(
    seq, http, log, monkeypatch
):
    async def cost(address, status=200):
        before = log.entries_read
        assert (await http.get(address)).status_code == status
        return log.entries_read - before

    await issue(seq, "globex", "receipt", 2000)
    await seq.documents.issue("acme", "credit note")
    assert await cost("/tenant?tenant=acme") == 179
    assert await cost("/tenant?tenant=acme") == await cost("/search?tenant=acme&q=CN-001") == 0
    assert await cost("/audit?tenant=globex") == audit.ROWS + 1
    monkeypatch.setattr(visit, "READ_SECONDS", 0)
    assert await cost("/tenant?tenant=globex", 503) == TURN_EVENTS


@pytest.mark.parametrize("limit", ["TURN_BYTES", "TURN_SECONDS"])
async def test_a_turn_that_is_cut_short_loses_nothing(seq, http, monkeypatch, limit):
    monkeypatch.setattr(ledger, limit, 0)
    monkeypatch.setattr(visit, "READ_SECONDS", 0)
    assert "1 of 178 events" in words(await http.get("/tenant?tenant=acme"))
    monkeypatch.setattr(visit, "READ_SECONDS", 60)
    assert "Every number is accounted for" in words(await http.get("/tenant?tenant=acme"))


async def test_a_busy_tenants_report_is_shown_in_the_end(seq, http, monkeypatch):
    monkeypatch.setattr(visit, "READ_SECONDS", 0)
    statuses = []
    for _ in range(2):
        await issue(seq, "globex", "receipt", TURN_EVENTS + 1)
        statuses.append((await http.get("/tenant?tenant=globex")).status_code)
    assert statuses == [503, 200]


async def test_a_log_without_the_index_is_not_searched(log, store):
    async with connect_to(log, store, wlog_index=False) as seq:
        await keep_books(seq)
    async with serve(log, store) as url, client(url) as http:
        response = await http.get("/tenant?tenant=acme")
    assert response.status_code == 400 and "`wlog_index`" in words(response)


@pytest.mark.parametrize("indexed", [False, True])
async def test_the_numbers_are_listed_without_the_report(log, store, monkeypatch, indexed):
    monkeypatch.setattr(visit, "READ_SECONDS", 0)
    monkeypatch.setattr(ledger, "TURN_EVENTS", 1)
    async with connect_to(log, store, wlog_index=indexed) as seq:
        await keep_books(seq)
        await leave_gaps(seq)
    place = "tenant=acme&series=invoice&period="
    async with serve(log, store) as url, client(url) as http:
        assert (await http.get("/tenant?tenant=acme")).status_code == (503 if indexed else 400)
        assert len(listed(await http.get(f"/numbers?{place}2024"))) == 100
        assert len(rows(await http.get(f"/numbers.csv?{place}2024"))) == 120
        void = await http.get(f"/numbers?{place}2024&status=void")
        assert listed(void) == [("INV-2024-0100", "void")]
        file = rows(await http.get(f"/numbers.csv?{place}2023"))
        gaps = rows(await http.get(f"/numbers.csv?{place}2023&status=missing"))
    assert [row["counter"] for row in file] == ["1", "2", "3", "4", "5", "1000000000"]
    assert [row for row in file if row["status"] == "unchecked"] == gaps
    assert [row["counter"] for row in gaps] == ["2", "3", "5"]
    assert "counters 5 to 999999999" in gaps[-1]["reason"]


async def test_pages_rest_only_while_commands_come_in(url, http, monkeypatch):
    rests, now = [], [0.0]

    async def sleep(seconds):
        rests.append(seconds)

    def clock():
        now[0] += 0.01
        return now[0]

    monkeypatch.setattr(visit, "_QUIET_SECONDS", 3600)
    monkeypatch.setattr(pace, "monotonic", clock)
    monkeypatch.setattr(pace, "sleep", sleep)
    await http.get("/")
    await http.get("/")
    await http.post("/v1/commands", json=command())
    await http.get("/")
    assert rests == [0, 0, pytest.approx(0.18)]


async def test_too_many_visitors_are_sent_away_and_a_stuck_turn_ends(monkeypatch):
    turns, gate = pace.Pace(lambda: False), Gate()

    async def work():
        async with turns.turn():
            await gate()

    waiting = [asyncio.create_task(work()) for _ in range(pace.MAX_WAITING)]
    await gate.reached.wait()
    with pytest.raises(Busy, match="too many"):
        await work()
    gate.opened.set()
    await asyncio.gather(*waiting)
    gate.opened.clear()
    monkeypatch.setattr(pace, "_MAX_TURN_SECONDS", 0)
    with pytest.raises(Busy, match="slow"):
        await work()
