import enum
import sqlite3
import subprocess
import sys
from contextlib import closing
from datetime import date
from decimal import Decimal
from typing import Annotated, Any
from uuid import uuid4

import msgspec
import pydantic
import pytest
from aiokafka.partitioner import DefaultPartitioner
from hypothesis import given
from hypothesis import strategies as st
from msgspec import Raw

import sequencer
from sequencer.inputs import MAX_JSON_BYTES, encode_json
from sequencer.routing import partition_of
from storage_adapters.urls import redact
from tests.api.blocking.programs import output_of
from tests.support.shop import app


def nested(depth):
    value = 1
    for _ in range(depth):
        value = [value]
    return value


async def open_and_close(*urls, **settings):
    async with sequencer.connect(*urls, **settings):
        pass


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda seq: seq.next("", "ticket"), "workspace needs 1 to 255 characters, but is empty"),
        (lambda seq: seq.next(" ", "ticket"), "workspace is blank"),
        (lambda seq: seq.next("x" * 256, "ticket"), "but has 256"),
        (lambda seq: seq.next(10**5000, "ticket"), "digits"),
        (lambda seq: seq.next("\ud800", "ticket"), "not valid Unicode"),
        (lambda seq: seq.next(True, "ticket"), "not bool"),
        (lambda seq: seq.next(None, "ticket"), "not NoneType"),
        (lambda seq: seq.next("acme", ""), "sequence name"),
        (lambda seq: seq.next("acme", "plog_offset"), "cannot be taken"),
        (lambda seq: seq.next("acme", "ticket", kind="shop"), "unknown sequence 'ticket'"),
        (lambda seq: seq.next("acme", "ticket", kind="shpo"), "unknown workspace kind"),
        (lambda seq: seq.next("acme", "ticket", idempotency_key=""), "idempotency key"),
        (lambda seq: seq.execute("acme", "place_ordr"), "did you mean 'place_order'"),
        (lambda seq: seq.execute("acme", "next", {"sequense": "a"}), "sequense"),
        (lambda seq: seq.execute("acme", "echo", "x" * 262_144), "limit is 262,144"),
        (lambda seq: seq.execute("acme", "echo", {"a": object()}), "cannot be encoded"),
        (lambda seq: seq.execute("acme", "echo", "\ud800"), "cannot be encoded"),
        (lambda seq: seq.execute("acme", "echo", [Raw(b"}")]), "cannot be encoded"),
        (lambda seq: seq.execute("acme", "echo", [float("nan")]), "nan"),
        (lambda seq: seq.execute("acme", "echo", nested(65)), "nested more than 64"),
        (lambda seq: seq.execute("acme", "echo", nested(100_000)), "nested more than 64"),
        (lambda seq: seq.execute("acme", "take", {"sequence": "order", "count": 0}), "count"),
        (lambda seq: seq.read_record("acme", "7"), "record ID must be an integer"),
    ],
)
async def test_bad_input_is_named_and_uses_no_number(call, message, reach):
    async with reach(sequencer.connect("memory://", app=app)) as seq:
        with pytest.raises(sequencer.InvalidInput, match=message):
            await call(seq)
        assert (await seq.execute("acme", "echo", nested(64))).plog_offset == 1


IN_LITTLE_MEMORY = """
import collections, dataclasses, decimal, enum, logging, resource, typing
import attrs, msgspec, pydantic, sequencer
resource.setrlimit(resource.RLIMIT_AS, (1_500_000_000, -1))
PAIR = [("a", typing.Any), ("b", typing.Any)]
Data, Struct = dataclasses.make_dataclass("Data", PAIR), msgspec.defstruct("Struct", PAIR)
Attrs, Named = attrs.make_class("Attrs", ["a", "b"]), collections.namedtuple("Named", "a b")
class Model(pydantic.BaseModel, extra="allow"):
    a: typing.Any = None
def shared(double):
    x = 1
    for _ in range(40):
        x = double(x)
    return x
lists, itself = shared(lambda x: [x, x]), ["x" * 5_000_000]
itself.append(itself)
class Choice(enum.Enum):
    ONE = "x" * 100_000
values = [
    lists,
    itself,
    shared(lambda x: (x, x)),
    shared(lambda x: {"a": x, "b": x}),
    shared(lambda x: frozenset([(x, 1), (x, 2)])),
    *(shared(lambda x: kind(x, x)) for kind in (Data, Struct, Attrs, Named)),
    shared(lambda x: Model(a=[x, x])),
    shared(lambda x: Model(b=x, c=x)),
    Model(a=collections.deque([lists])),
    pydantic.RootModel(lists),
    [[None] * 100_000] * 100_000,
    [{"x" * 100_000: 1}] * 100_000,
    *([long] * 100_000 for long in (
        Choice.ONE.value, Choice.ONE, b"x" * 100_000, memoryview(b"x" * 100_000), 10**4000,
        decimal.Decimal("1" * 100_000), msgspec.Raw(b"1" * 100_000),
    )),
]
app = sequencer.App()
@app.command("result")
async def result(tx, payload):
    return lists
@app.command("record")
async def record(tx, payload):
    await tx.insert(lists)
seq = sequencer.connect_blocking("memory://", app=app, series={"s": {"format": "{0}"}})
def refusal(call, *args, **kwargs):
    try:
        call("acme", *args, **kwargs)
    except sequencer.InvalidInput as error:
        return str(error)
for n, value in enumerate(values):
    assert "payload takes far too many bytes" in refusal(seq.execute, "result", value), n
for command in ("result", "record"):
    assert f"{command} takes far too many bytes" in refusal(seq.execute, command)
assert "far too many bytes" in refusal(seq.documents.issue, "s", payload=lists)
assert "not list" in refusal(seq.documents.issue, "s", fields={"branch": lists})
assert "no reservation ID" in refusal(seq.documents.cancel, lists, reason="a test")
logging.disable()
try:
    seq.documents.define("acme", lists, format="{0}")
except sequencer.InvalidSeries:
    print(seq.documents.issue("acme", "s").value)
"""


def test_a_small_value_with_endless_json_is_refused_in_little_memory():
    assert output_of(IN_LITTLE_MEMORY) == ["1"]


class Sparse(msgspec.Struct, omit_defaults=True):
    a: int | None = None
    b: int | None = None
    c: bool = False
    d: bool = False
    e: str = ""


class Scan(pydantic.BaseModel):
    hidden: bytes = pydantic.Field(exclude=True)
    measured: Annotated[bytes, pydantic.PlainSerializer(len)]
    parent: Any = None

    @pydantic.field_serializer("parent")
    def as_id(self, parent):
        return 7


def test_whatever_fits_the_limit_as_json_is_taken():
    for part in (0, "", [], {}, {"": 0}, Sparse(), Decimal(1), uuid4(), date(2026, 1, 1)):
        count = (MAX_JSON_BYTES - 1) // (len(msgspec.json.encode(part)) + 1)
        assert len(encode_json("payload", [part] * count)) > MAX_JSON_BYTES - 40
    scan = Scan(hidden=bytes(10**7), measured=bytes(10**7))
    scan.parent = scan
    assert encode_json("result", scan) == b'{"measured":10000000,"parent":7}'


async def test_a_str_enum_names_the_same_thing_as_its_value():
    class Name(str, enum.Enum):  # noqa: UP042
        ACME = "acme"

    async with sequencer.connect("memory://") as seq:
        assert [await seq.next(name, name) for name in (Name.ACME, "acme")] == [1, 2]


async def test_a_sequence_that_kinds_declare_differently_needs_its_kind():
    two_kinds = sequencer.App({"shop": {"order": 1000}, "cafe": {"order": 1}})
    async with sequencer.connect("memory://", app=two_kinds) as seq:
        with pytest.raises(sequencer.InvalidInput, match="pass `kind`"):
            await seq.next("acme", "order")
        assert await seq.next("acme", "order", kind="shop") == 1000


async def without_payload(tx):
    return await tx.next("ticket")


@pytest.mark.parametrize(
    ("name", "handler", "message"),
    [
        ("echo", open_and_close, "already"),
        ("next", None, "built-in"),
        ("plain", print, "async def"),
        ("short", without_payload, "tx, payload"),
    ],
)
def test_a_wrong_registration_is_refused(name, handler, message):
    with pytest.raises(sequencer.InvalidInput, match=message):
        app.command(name)(handler)


@pytest.mark.parametrize(
    ("urls", "settings", "message"),
    [
        (["numbers.db"], {}, "must start with"),
        ([None], {}, "URL as text"),
        (["sqlite://numbers.db"], {}, "names no file"),
        (["sqlite:///:memory:"], {}, "memory://"),
        (["sqlite:///no/such/folder.db"], {}, "folder"),
        (["sqlite:///."], {}, "is a folder"),
        (["redis://127.0.0.1:1"], {}, "cannot be the log"),
        (["kafka://127.0.0.1:1"], {}, "needs a store"),
        (["sqlite:///a.db", "kafka://127.0.0.1:1"], {}, "cannot be the store"),
        (["sqlite:///a.db"], {"cache_sise": 1}, "did you mean 'cache_size'"),
        (["sqlite:///a.db"], {"timeout": 1}, "did you mean 'timeout_seconds'"),
        (["sqlite:///a.db"], {"trust_level": 3}, "trust_level"),
        (["sqlite:///a.db"], {"timeout_seconds": float("nan")}, "timeout_seconds"),
        (["sqlite:///a.db"], {"name": "a b"}, "`name` needs"),
    ],
)
async def test_a_wrong_url_or_setting_creates_nothing(
    tmp_path, monkeypatch, urls, settings, message
):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(sequencer.InvalidInput, match=message):
        await open_and_close(*urls, **settings)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    "url",
    [
        "mysql://user:hunter2@host/db",
        "mysql://user:hun/t@er2?#hunter2@host/db",
        "mysql://user:hunter2pwd=x@host/db",
        "mysql://user:hunter2?pwd=x@host/db",
        "mysql://host/db?password=a@hunter2",
        "host=db password=hunter2",
        "user:hunter2@host",
    ],
)
def test_a_password_is_cut_from_any_url(url):
    assert "hunter2" not in redact(url)


async def test_a_file_that_is_not_our_database_is_left_alone(tmp_path):
    (tmp_path / "notes.db").write_text("Dear diary. " * 100)
    with closing(sqlite3.connect(tmp_path / "theirs.db")) as theirs:
        theirs.execute("CREATE TABLE customers (name)")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for file, message in [("notes", "not a SQLite database"), ("theirs", "another program's")]:
        with pytest.raises(sequencer.InvalidInput, match=message):
            await open_and_close(f"sqlite:///{tmp_path}/{file}.db")
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("change", ["PRAGMA user_version = 2", "UPDATE stores SET format = 2"])
async def test_a_newer_database_is_refused(embedded, tmp_path, change):
    await open_and_close(embedded.log)
    with closing(sqlite3.connect(tmp_path / "numbers.db", isolation_level=None)) as database:
        database.execute(change)
    with pytest.raises(sequencer.NewerFormat, match="version 2"):
        await open_and_close(embedded.log)


async def test_create_false_refuses_to_start_a_log(embedded, tmp_path):
    with pytest.raises(sequencer.LogNotFound):
        await open_and_close(embedded.log, create=False)
    assert list(tmp_path.iterdir()) == []


async def test_a_database_deleted_under_the_writer_gives_no_number(embedded, tmp_path):
    async with embedded.connect() as seq:
        await seq.next("acme", "ticket")
        (tmp_path / "numbers.db").unlink()
        with pytest.raises(sequencer.LogMismatch, match="deleted"):
            await seq.next("acme", "ticket")


FILL_THE_DISK = """
import resource, sys, sequencer
with sequencer.connect_blocking(sys.argv[1]) as seq:
    last = seq.next("acme", "ticket")
    resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, -1))
    try:
        while True:
            last = seq.next("acme", "ticket")
    except sequencer.StorageFull as error:
        print(error)
    resource.setrlimit(resource.RLIMIT_FSIZE, (-1, -1))
    print(seq.next("acme", "ticket") - last)
"""


def test_a_full_disk_is_named_and_uses_no_number(embedded):
    output = subprocess.check_output([sys.executable, "-c", FILL_THE_DISK, embedded.log], text=True)
    message, step = output.splitlines()
    assert "the disk is full" in message
    assert step == "1"


@given(st.text(min_size=1), st.integers(1, 50))
def test_workspaces_are_routed_as_kafka_routes_keys(workspace, count):
    choices = list(range(count))
    assert partition_of(workspace, count) == DefaultPartitioner()(
        workspace.encode(), choices, choices
    )
