"""The pages as Chromium shows them."""

import pytest

import sequencer
from sequencer.server.pages import visit
from testbed.browser import chromium
from tests.server.books import LONG_REASON, issue, keep_books, keep_long_books
from tests.support.serving import READ_TOKEN, TOKEN, serve

pytestmark = pytest.mark.servers

MARKUP = "\"'><img src=x><script>document.title='run'</script>{{7*7}}&amp;"


async def test_an_accountant_finds_the_way_without_javascript(log, store, monkeypatch):
    async with (
        serve(log, store, token=TOKEN, read_token=READ_TOKEN) as url,
        sequencer.connect(url, token=TOKEN) as seq,
        chromium() as browser,
    ):
        await keep_books(seq)
        page = await browser.new_page(
            java_script_enabled=False, http_credentials={"username": "", "password": READ_TOKEN}
        )
        requested = []
        page.on("request", lambda request: requested.append(request.url))
        await page.goto(url)
        await page.get_by_label("Tenant").fill("acme")
        await page.get_by_role("button").click()
        this_year = page.locator(".period", has_text="2025")
        assert await this_year.locator("summary .state").all_inner_texts() == [
            "40 committed",
            "3 open",
            "1 reusable",
        ]
        widths = [
            (await bar.bounding_box())["width"] for bar in await this_year.locator("rect").all()
        ]
        assert widths[0] > widths[1] > widths[2] > 5
        await this_year.locator("summary").click()
        assert await this_year.get_by_text("41 (payment failed)").is_visible()

        await page.get_by_label("Number or object").fill("order:17")
        await page.get_by_role("button", name="Search").click()
        await page.get_by_role("link", name="INV-2025-0001").click()
        await page.get_by_role("cell", name="billing").wait_for()
        async with page.expect_download() as started:
            await page.get_by_text("Download CSV").click()
        download = await started.value
        assert download.suggested_filename == "audit-acme-invoice-2025.csv"
        assert len((await download.path()).read_text().splitlines()) == 2

        # A history that takes more than one request arrives without a click.
        monkeypatch.setattr(visit, "READ_SECONDS", 0)
        await issue(seq, "acme", "credit note", 300)
        assert (await page.goto(f"{url}/tenant?tenant=acme")).status == 503
        await page.get_by_text("308 committed").wait_for()
        assert all(each.startswith(url) for each in requested)


async def test_any_text_stays_text_and_fits_a_phone(url):
    tenant = MARKUP + "\u00a0\u202e" + "W" * 60
    async with sequencer.connect(url) as seq, chromium() as browser:
        await seq.documents.define(tenant, MARKUP, format="N{0}")
        held = await seq.documents.reserve(tenant, MARKUP, actor=MARKUP)
        await seq.documents.cancel(tenant, held.id, reason=MARKUP)
        page = await browser.new_page(viewport={"width": 340, "height": 700})
        complaints = []
        page.on("console", lambda message: complaints.append(message.text))

        async def follow(name, role="link"):
            async with page.expect_navigation():
                await page.get_by_role(role, name=name).first.click()
            text = await page.locator("main").inner_text()
            assert MARKUP in text and "\\u202e" in text
            assert await page.locator("img, script").count() == 0
            assert await page.evaluate("document.documentElement.scrollWidth") <= 340

        await page.goto(url)
        for name in ("WWW", "Numbers", "N1", "Audit trail"):
            await follow(name)
        await page.get_by_label("Number or object").fill("N1")
        await follow("Search", "button")
        assert not complaints

        # Should escaping ever fail, the policy still lets nothing run.
        await page.evaluate(
            "document.body.append(Object.assign(document.createElement('script'), "
            "{textContent: 'document.title = 1'}))"
        )
        assert (await page.title()).startswith("Search")


# The texts of the table's cells that take more than one line.
BROKEN = """() => {
  const walker = document.createTreeWalker(document.querySelector("tbody"), NodeFilter.SHOW_TEXT);
  const broken = [], range = document.createRange();
  while (walker.nextNode()) {
    range.selectNodeContents(walker.currentNode);
    const lines = new Set([...range.getClientRects()].map((each) => each.top));
    if (lines.size > 1 && !walker.currentNode.parentElement.closest("details"))
      broken.push(walker.currentNode.data);
  }
  return broken;
}"""


async def test_on_a_laptop_only_a_long_reason_takes_several_lines(url):
    async with sequencer.connect(url) as seq, chromium() as browser:
        await keep_long_books(seq)
        page = await browser.new_page(viewport={"width": 1280, "height": 800})
        for address in ("audit?", "numbers?series=ausgangsrechnung&period=2026&", "search?q=12&"):
            await page.goto(f"{url}/{address}tenant=nordwind")
            assert set(await page.evaluate(BROKEN)) <= {LONG_REASON}
            assert await page.get_by_text("billing.invoice:272").first.is_visible()
            assert await page.locator(".scrolls").evaluate("e => e.scrollWidth <= e.clientWidth")
        await page.goto(f"{url}/numbers?tenant=nordwind&series=ausgangsrechnung&period=2026")
        await page.get_by_label("Status").select_option("void")
        async with page.expect_navigation():
            await page.get_by_role("button", name="Show").click()
        assert await page.get_by_role("rowheader").all_inner_texts() == ["RE-2026-00012"]
