"""A subclass of a built-in type is as good as its base, in every argument of every call."""

import enum
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from functools import cache

import msgspec
import pytest
from django.utils.safestring import SafeString
from freezegun.api import FakeDate, FakeDatetime

import sequencer
from storage_adapters.base_types import as_base
from tests.orm.shops import inside
from tests.support.serving import TOKEN, serve

DAY, NOON = date(2024, 12, 31), datetime(2024, 12, 31, 12, tzinfo=UTC)
VALUES = ["text", 7, 1.5, b"bytes", Decimal("1.10"), DAY, NOON, time(1, 2), timedelta(1, 2, 3)]


def made_as(kind, value):
    if isinstance(value, date | time | timedelta):
        return kind(*value.__reduce__()[1])
    return kind(value)


@cache
def subclass_of(base):
    return type(f"My{base.__name__}", (base,), {})


def as_subclass(value):
    return made_as(subclass_of(type(value)), value)


def as_enum(value):
    """Unlike a StrEnum's member, this one prints as its name."""
    if isinstance(value, str | int | float):
        return enum.Enum("Choice", {"ONE": value}, type=type(value)).ONE
    return value


def as_in_a_django_test(value):
    kind = {str: SafeString, date: FakeDate, datetime: FakeDatetime}.get(type(value))
    return made_as(kind, value) if kind else value


def deeply(wrap, value):
    if isinstance(value, dict):
        return {wrap(key): deeply(wrap, each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(deeply(wrap, each) for each in value)
    return wrap(value) if type(value) in set(map(type, VALUES)) else value


class Tour:
    """Makes calls with every argument wrapped, and keeps their results."""

    def __init__(self, wrap):
        self.wrap, self.results = wrap, []

    def start(self, call, *arguments, **keywords):
        keywords = {key: deeply(self.wrap, value) for key, value in keywords.items()}
        return call(*deeply(self.wrap, arguments), **keywords)

    async def __call__(self, call, *arguments, **keywords):
        started = self.start(call, *arguments, **keywords)
        result = [x async for x in started] if hasattr(started, "__aiter__") else await started
        self.results.append((call.__name__, without_chance(msgspec.to_builtins(result))))
        return result


def without_chance(value):
    """Leaves out times, random IDs, digests and addresses."""
    if isinstance(value, list | tuple):
        return [without_chance(each) for each in value]
    if not isinstance(value, dict):
        return value
    by_chance = ("_at", "_ms", "time", "id", "key", "digest", "position", "reservation", "seconds")
    return {k: without_chance(v) for k, v in value.items() if not str(k).endswith(by_chance)}


def app_for(do):
    order = do.start(sequencer.Sequence, 100, maximum=900)
    app = do.start(sequencer.App, {"shop": {"order": order, "till": 5}})

    @do.start(app.command, "sell", kind="shop")
    async def sell(tx, payload):
        await do(tx.next, "till")
        taken = await do.start(tx.next_range, "order", 2)
        await do(tx.insert, {"values": VALUES}, record_id=9)
        await do(tx.update, 9, {7: DAY})
        await do(tx.read, 9)
        await do(tx.delete, await tx.insert(1))
        await do(tx.documents.issue, "shared", object_ref=("sale", 1), at=DAY, payload=VALUES)
        return deeply(do.wrap, [list(taken), payload, VALUES])

    return app


async def use_commands(do, seq):
    caller = {"idempotency_key": "key", "actor": 5, "trace_id": "trace"}
    payload = {"values": VALUES, 7: {DAY: 1.5}}
    await do(seq.execute, "acme", "sell", payload, expected_wlog_offset=0, **caller)
    await do(seq.next, 17, "order", kind="shop", **caller)
    await do(seq.last_value, 17, "order")
    await do(seq.read_record, "acme", 9)
    await do(seq.read_wlog, "acme", 1, 5)
    [first] = await do(seq.follow, partitions=[0], commands=["sell"], wait=False, batch_size=50)
    await do(seq.follow, first.position, wait=False)


async def use_documents(do, docs, folder):
    rules = {"reset": "fiscal_yearly", "gaps": "strict_gapless", "unique_within": "period"}
    rules |= {"fiscal_year_start_month": 4, "fiscal_year_start_day": 6, "timezone": "Asia/Tokyo"}
    rules |= {"first": 3, "maximum": 99, "max_length": 30, "max_days_ahead": 9, "valid_until": DAY}
    await do(docs.define, "acme", "inv", format="{branch}-{FY}-{00}", **rules)
    given = {"at": NOON, "fields": {"branch": "N1"}}
    await do(docs.peek, "acme", "inv", **given)
    issued = await do(docs.issue, "acme", "inv", object_ref=("inv", 1), payload=VALUES, **given)
    held = await do(docs.reserve, "acme", "inv", ttl=60.5, **given)
    await do(docs.commit, "acme", str(held.id), object_ref=("inv", "2"), payload={"day": DAY})
    async with do.start(docs.reservation, "acme", "inv", ttl=timedelta(1), **given) as held:
        await do(docs.cancel, "acme", str(held.id), reason="a typo")
    await do(docs.find, "acme", "inv", issued.value, 2024)
    await do(docs.find_by_object, "acme", ("inv", 1))
    await do(docs.void, "acme", "inv", issued.value, reason="a typo", period="FY2024")
    for query in (docs.numbers, docs.audit, docs.report):
        assert await do(query, "acme", "inv", "FY2024", since=DAY, until=DAY)
    await do(docs.import_counter, "acme", "inv", 20, reason="moved in", period=2023)
    await do(docs.close_period, "acme", "inv", 2023)
    await do(docs.next_sequence, "quote", "acme", prefix="Q", pad_width=3, include_year=False)
    await do(docs.get_current_sequence, "quote", "acme")
    (folder / "past.csv").write_text("tenant,series,number,date\nacme,shared,S-7,01/02/2024\n")
    await do(docs.import_file, str(folder / "past.csv"), encoding="utf-8", date_order="dmy")


async def use_admin(do, admin, folder):
    [status] = await do(admin.status, 0)
    await do(admin.verify, 0, first=1, last=3, heads=[status.head_digest], skip=0, limit=5)
    await do(admin.replay, 1, 0, limit=5)
    await do(admin.rebuild, 0)
    await do(admin.resume, "a drill", 0, margin=5, dry_run=True)
    await do(admin.export_log, str(folder / "export.jsonl"))
    await do.start(admin.copy, f"sqlite:///{folder}/copy.db", to_name="copy", partitions=1)
    view = do.start(admin.log, 0)
    for query in (view.get, view.next_after, view.previous_before):
        await do(query, 2)
    for query in (view.range, view.count):
        await do(query, 1, 2)
    await do(do.start(admin.log, workspace="acme").count)


async def results_with(wrap, folder, reach):
    folder.mkdir()
    do, log = Tour(wrap), f"sqlite:///{folder}/numbers.db"
    settings = {"name": "shop", "partitions": 1, "timeout_seconds": 9.5, "timezone": "Asia/Tokyo"}
    settings["series"] = {"shared": {"format": "S-{0}", "first": 2, "valid_until": DAY}}
    connecting = do.start(sequencer.connect, log, log, app=app_for(do), **settings)
    async with reach(connecting) as seq:
        await use_commands(do, seq)
        await use_documents(do, seq.documents, folder)
    async with do.start(sequencer.connect_admin, log, **settings) as admin:
        await use_admin(do, admin, folder)
    return do.results


async def test_every_call_gives_the_same_results(tmp_path, reach):
    expected = await results_with(lambda value: value, tmp_path / "plain", reach)
    for wrap in (as_subclass, as_enum, as_in_a_django_test):
        assert await results_with(wrap, tmp_path / wrap.__name__, reach) == expected


@pytest.mark.parametrize("value", VALUES, ids=repr)
def test_a_subclass_becomes_its_exact_base(value):
    found = as_base(as_subclass(value))
    assert (type(found), found) == (type(value), value)


def test_the_second_of_a_repeated_hour_stays_the_second():
    assert as_base(subclass_of(datetime)(2024, 10, 27, 2, 30, fold=1)).fold == 1


async def test_what_is_refused_as_the_base_is_refused_as_a_subclass():
    async with sequencer.connect("memory://", series={"inv": {"format": "I-{0}"}}) as seq:
        for call in (
            seq.next(True, "order"),
            seq.read_record("acme", True),
            seq.documents.reserve("acme", "inv", ttl=True),
            seq.documents.define("acme", "other", format="O-{0}", first=True),
            seq.documents.issue("acme", "inv", at=FakeDatetime(2024, 12, 31)),
            seq.documents.issue("acme", "inv", payload=[as_subclass(float("nan"))]),
            seq.documents.issue("acme", "inv", payload=object()),
        ):
            with pytest.raises((sequencer.InvalidInput, sequencer.InvalidSeries)):
                await call
        assert await seq.documents.peek("acme", "inv") == "I-1"


@pytest.mark.parametrize("wrap", [as_subclass, as_enum])
async def test_a_servers_url_and_token_may_be_subclasses(log, store, wrap):
    async with (
        serve(log, store, token=TOKEN) as url,
        sequencer.connect(wrap(url), token=wrap(TOKEN), timeout_seconds=wrap(5)) as seq,
    ):
        assert await seq.next("acme", "order") == 1


@pytest.mark.parametrize("wrap", [as_subclass, as_enum])
def test_a_file_of_settings_may_be_named_by_a_subclass(tmp_path, wrap):
    (file := tmp_path / "shop.toml").write_text('log = "memory://"')
    found = sequencer.load_settings(wrap(str(file)), cache_size=wrap(5))
    assert found == {"log": "memory://", "cache_size": 5}


@pytest.mark.parametrize("new_database", ["sqlite"], indirect=True)
@inside("django", "sqlalchemy")
def test_a_framework_takes_subclasses(shop):
    tenant = shop.tenant
    for number, wrap in enumerate((as_subclass, as_enum, as_in_a_django_test), 1):
        shop.tenant = wrap(tenant)
        given = deeply(wrap, {"object_ref": ("sale", number), "at": DAY, "fields": {"branch": 7}})
        with shop.atomic():
            assert shop.issue(wrap("till"), **given).value == f"T/7/{number}"
        projector = shop.projector(commands=[wrap("next")], batch_size=wrap(5))(print)
        projector.catch_up(shop.issuer.connection)
        assert projector.status(shop.issuer.connection).name == tenant
