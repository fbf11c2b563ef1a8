"""Release 0.1 shares a log with old features of document numbers, and refuses new ones."""

import json
import sqlite3
from contextlib import closing

import sequencer

EVERY_OLD_FIELD = {
    "format": "Az09_./:#-{YYYY}{YY}{MM}{DD}{FY}{FY_LONG}{FY_SHORT}{000}",
    "reset": "fiscal_yearly",
    "gaps": "monotonic_gaps_allowed",
    "timezone": "Asia/Kolkata",
    "fiscal_year_start_month": 4,
    "first": 7,
    "max_length": 99,
    "chronological": True,
}
NEW_DEFINITIONS = [
    {"format": "FT {0}"},
    {"format": "№{0}"},
    {"format": "{YYYY+543}{0}"},
    {"format": "{FY_END}{0}", "fiscal_year_start_month": 10},
    {"format": "{FY}{0}", "fiscal_year_start_month": 4, "fiscal_year_start_day": 6},
    {"format": "{GGGG}{WW}{0}"},
    {"format": "{YY}{MM}{DD}{0}", "reset": "weekly"},
    {"format": "{0}{LUHN}"},
    {"format": "{0}{MOD97}"},
    {"format": "{0}", "reset": "yearly", "unique_within": "period"},
    {"format": "{branch}{0}"},
    {"format": "{0}", "maximum": 9},
    {"format": "{0}", "valid_until": "2030-01-01"},
    {"format": "{0}", "max_days_ahead": 0},
]
OLD_CALLS = f"""
from datetime import date
import sequencer
async def old_calls(url):
    async with sequencer.connect(url, partitions=1) as seq:
        docs, day = seq.documents, date(2026, 3, 1)
        await docs.define("acme", "plain", format="{{0}}", idempotency_key="a")
        await docs.define("acme", "full", **{EVERY_OLD_FIELD!r}, idempotency_key="b")
        print(await docs.issue("acme", "full", at=day, idempotency_key="c"))
        held = await docs.reserve("acme", "full", at=day, idempotency_key="d")
        print(await docs.commit("acme", held.id, object_ref=("o", 1)))
        held = await docs.reserve("acme", "plain", at=day, idempotency_key="e")
        print(await docs.cancel("acme", held.id, reason="typo"))
"""


def what_is_logged(url):
    """Each event's format, changes and fingerprint, apart from times and random IDs."""
    with closing(sqlite3.connect(url.removeprefix("sqlite:///"))) as file:
        rows = file.execute("SELECT event FROM plog ORDER BY offset").fetchall()
    for event in (json.loads(data) for (data,) in rows):
        for change in event["documents"]:
            change |= dict.fromkeys(change.keys() & {"issued_ms", "expires_ms", "reservation"})
        yield (
            event["format"],
            json.dumps(event["documents"]),
            event.get("key", {}).get("fingerprint"),
        )


async def test_old_features_keep_the_releases_bytes_and_receipts(release, tmp_path, capsys):
    ours, theirs = (f"sqlite:///{tmp_path}/{name}.db" for name in ("ours", "theirs"))
    done = release.run(f"{OLD_CALLS}await old_calls({theirs!r})")
    assert done.returncode == 0, done.stderr
    exec(OLD_CALLS, here := {})
    await here["old_calls"](ours)
    assert list(what_is_logged(ours)) == list(what_is_logged(theirs))
    await here["old_calls"](theirs)  # Each call is answered from what the release has stored.
    assert capsys.readouterr().out == done.stdout * 2
    assert release.run(f"{OLD_CALLS}await old_calls({ours!r})").stdout == done.stdout
    assert release.cli("verify", "--log", ours).returncode == 0


def refusals(release, urls):
    done = release.run(f"""
import sequencer
for url in {urls!r}:
    try:
        async with sequencer.connect(url) as seq:
            print(await seq.next("acme", "ticket"))
    except sequencer.SequencerError as error:
        print(error.code)""")
    return done.stdout.split()


async def test_the_release_refuses_each_new_kind_of_definition(release, tmp_path):
    urls = [f"sqlite:///{tmp_path}/{n}.db" for n in range(len(NEW_DEFINITIONS))]
    for url, definition in zip(urls, NEW_DEFINITIONS, strict=True):
        async with sequencer.connect(url, partitions=1) as seq:
            await seq.documents.define("acme", "s", **definition)
            await seq.next("acme", "ticket")
    assert refusals(release, urls) == ["newer_format"] * len(urls)


async def test_the_release_refuses_a_void(release, tmp_path):
    url = f"sqlite:///{tmp_path}/n.db"
    async with sequencer.connect(url, partitions=1) as seq:
        value = await seq.documents.next_sequence("s", "acme")
        await seq.documents.void("acme", "s", value, reason="typo")
    assert [format for format, *_ in what_is_logged(url)] == [1, 2]
    assert refusals(release, [url]) == ["newer_format"]


async def test_the_release_shares_imported_counters_and_refuses_past_documents(release, tmp_path):
    files = ["tenant,series,last\nacme,s,7", "tenant,series,number,date\nacme,s,7,2025-01-01"]
    urls = [f"sqlite:///{tmp_path}/{n}.db" for n in range(2)]
    for url, text in zip(urls, files, strict=True):
        (tmp_path / "in.csv").write_text(text)
        async with sequencer.connect(url, partitions=1, series={"s": {"format": "{0}"}}) as seq:
            await seq.documents.import_file(tmp_path / "in.csv")
    assert refusals(release, urls) == ["1", "newer_format"]
