"""Whatever is thrown at a parser, only our own errors come out."""

import asyncio
import json
from contextlib import suppress
from datetime import date
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sequencer
from projections import fold
from sequencer import SequencerError
from sequencer.api.settings import ConnectSettings
from sequencer.app.registry import BUILT_IN
from sequencer.documents.importing.counter_file import read_counters
from sequencer.documents.importing.history_file import read_documents
from sequencer.documents.importing.table import Table
from sequencer.engine.chain import decode_intact
from sequencer.engine.following.logged_event import logged_event
from sequencer.series.definitions import checked
from sequencer.series.formats import render
from sequencer.series.periods import first_day, parse_at
from storage_adapters.events.document_changes import Definition
from storage_adapters.events.event import Entry, digest_of
from storage_adapters.urls import redact
from tests.support.chains import chain

TEXT = st.text(st.characters() | st.sampled_from("\ud800\x00"), max_size=30)
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | TEXT | st.just(2**64),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(TEXT, inner, max_size=3),
    max_leaves=5,
)
many = settings(max_examples=300)


def made_of(*pieces):
    return st.lists(st.sampled_from(pieces) | TEXT, max_size=10).map("".join)


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("parsers") / "input"


@many
@given(made_of("{", "}", "{0}", "{000}", "{YYYY}", "{FY_LONG}", "{MM}", "-"), TEXT | st.just("UTC"))
def test_formats(form, zone):
    with suppress(sequencer.InvalidSeries):
        definition = checked("any", Definition(form, fiscal_year_start_month=4), zone)
        assert "4711" in render(definition, date(2026, 1, 1), 4711)


@many
@given(made_of("2026", "-", "02", "30", "FY", "T", "24:00", "+23:59", "Z", "/", "0000"))
def test_dates_and_periods(text):
    with suppress(sequencer.InvalidInput):
        assert 1900 <= parse_at(text).year < 3000
    for reset in ("yearly", "fiscal_yearly", "monthly", "daily"):
        with suppress(sequencer.InvalidInput):
            assert 1900 <= first_day(Definition("", reset), text).year < 3000


@many
@given(st.dictionaries(st.sampled_from(ConnectSettings.__struct_fields__) | TEXT, JSON, max_size=2))
def test_settings(given):
    for strict in (True, False):
        with suppress(SequencerError):
            assert ConnectSettings.parse(given, strict=strict).cache_size >= 1


@many
@given(
    made_of(
        "log", "=", '"memory://"', "\n", "[series.a]", "format", "[", "9" * 5000, "1979-05-27"
    ).map(lambda text: text.encode(errors="surrogatepass"))
    | st.binary()
)
def test_settings_files(scratch, data):
    scratch.write_bytes(data)
    with suppress(SequencerError):
        assert "log" in sequencer.load_settings(scratch)


@many
@given(
    st.sampled_from(["utf-8", "utf-16"]),
    made_of(",", ";", '"', "\n", "\r", "acme", "12", " ", "9" * 5000),
    st.binary(max_size=3),
)
def test_counter_files(scratch, encoding, text, tail):
    scratch.write_bytes(f"tenant,series,last\n{text}".encode(encoding, "surrogatepass") + tail)
    with suppress(sequencer.InvalidInput):
        table = Table(Path(scratch), None)
        assert not {row.line for row in read_counters(table)} & set(table.errors)


@given(made_of("1", "12", "31", "2025", "00", ".", "/", "-", " ", "T", ":", "Z", "dec", "\n"))
def test_dates_of_past_documents(scratch, text):
    scratch.write_bytes(f"tenant,series,number,date\na,s,1,{text}".encode("utf-8", "surrogatepass"))
    with suppress(sequencer.InvalidInput):
        for row in read_documents(Table(Path(scratch), None), None):
            parse_at(row.document.at)


@many
@given(made_of("://", "user", ":", "@", "/", "?", "="), made_of("/", "?", "@", "#", "pwd=", ":"))
def test_no_url_shows_its_password(tail, odd):
    assert "hunter2" not in redact(f"postgresql://user:hunter2{odd}hunter2@host{tail}")


@pytest.mark.parametrize("separator", ["&", "?", ";", ",", " ", "&amp;"])
def test_an_option_that_stays_takes_no_password_along(separator):
    shown = redact(f"postgresql://host/db?port=5433{separator}password=hunter2")
    assert "port=5433" in shown
    assert "hunter2" not in shown


VALID_EVENT = json.loads(chain(1)[0].data)
EVENT_FIELDS = [*VALID_EVENT, "records", "documents", "key", "origin", "payload", "jumps"]


@many
@given(
    st.binary()
    | st.dictionaries(st.sampled_from(EVENT_FIELDS), JSON, max_size=2).map(
        lambda changed: json.dumps(VALID_EVENT | changed).encode()
    )
)
def test_stored_events(data):
    entry = Entry(1, data, digest_of(data))
    with suppress(sequencer.LogDamaged, sequencer.NewerFormat):
        event = decode_intact(entry)
        fold.apply(event, dict.fromkeys(fold.needs(event)), {})
        assert logged_event(0, entry).plog_offset == 1


PLAUSIBLE = {
    "series": "s",
    "sequence": "ticket",
    "definition": {"format": "{00}"},
    "reservation_id": "7d444840-9dc0-11d1-b245-5ffdce74fad2",
    "object_ref": ["a", "1"],
    "reason": "why",
    "period": "all",
    "last": 5,
    "value": "01",
}


@settings(max_examples=500)
@given(st.sampled_from(sorted(BUILT_IN)), st.data())
def test_payloads_of_built_in_commands(command, data):
    fields = BUILT_IN[command].__struct_fields__
    payload = {field: PLAUSIBLE[field] for field in fields if field in PLAUSIBLE}
    payload[data.draw(st.sampled_from(fields))] = data.draw(JSON)

    async def run():
        async with sequencer.connect("memory://", series={"s": {"format": "{00}"}}) as seq:
            with suppress(SequencerError):
                await seq.execute("acme", command, payload)
            assert await seq.next("other", "ticket") == 1

    asyncio.run(run())
