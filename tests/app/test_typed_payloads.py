"""A command that declares its payload's type, and Pydantic models as JSON."""

import subprocess
import sys
from dataclasses import dataclass, field
from datetime import datetime, timedelta, timezone
from decimal import Decimal

import msgspec
import pydantic
import pytest

import sequencer
from sequencer import InvalidInput

PRICE = Decimal("12345678901234567890.10")
AT = datetime(2026, 3, 1, 9, 30, 0, 123456, timezone(timedelta(hours=5, minutes=30)))
GOOD = {"price": str(PRICE), "at": AT.isoformat()}


@dataclass
class Line:
    count: int
    parts: "list[Line]" = field(default_factory=list)


@dataclass
class DataSale:
    price: Decimal
    at: datetime
    lines: list[Line] = field(default_factory=list)


class StructSale(msgspec.Struct, forbid_unknown_fields=True):
    price: Decimal
    at: datetime
    lines: list[Line] = []


class ModelSale(pydantic.BaseModel, extra="forbid"):
    price: Decimal
    at: datetime
    lines: list[Line] = []


@pydantic.dataclasses.dataclass(config={"extra": "forbid"})
class ModelDataSale(DataSale):
    pass


every_type = pytest.mark.parametrize("kind", [DataSale, StructSale, ModelSale, ModelDataSale])


def selling(kind):
    """A connection whose `sell` returns its payload, and the payloads that it has seen."""
    app, seen = sequencer.App(), []

    @app.command("sell", payload=kind)
    async def sell(tx, sale):
        seen.append(sale)
        await tx.next("sale")
        return sale

    return sequencer.connect("memory://", app=app), seen


@every_type
async def test_the_handler_gets_its_type_with_decimal_and_datetime_intact(kind):
    connecting, seen = selling(kind)
    sale = kind(price=PRICE, at=AT, lines=[Line(2)])
    plain = GOOD | {"lines": [{"count": 2, "parts": []}]}
    async with connecting as seq:
        assert (await seq.execute("acme", "sell", sale)).result == plain
        await seq.execute("acme", "sell", plain)
    assert seen == [sale, sale]
    assert {(str(each.price), each.at.isoformat()) for each in seen} == {tuple(GOOD.values())}


@every_type
@pytest.mark.parametrize(
    ("wrong", "named"),
    [
        ({"at": GOOD["at"]}, "price"),
        (GOOD | {"price": "cheap"}, "price"),
        (GOOD | {"price": "NaN"}, "price"),
        (GOOD | {"at": "noon"}, "`at`"),
        (GOOD | {"lines": [{"count": "two"}]}, "lines.*count"),
        (GOOD | {"linse": []}, "linse"),
        (GOOD | {"lines": [{"count": 1, "prats": []}]}, "prats"),
        (None, "object"),
    ],
)
async def test_a_wrong_payload_names_its_field_and_uses_no_number(kind, wrong, named):
    connecting, seen = selling(kind)
    async with connecting as seq:
        with pytest.raises(InvalidInput, match=f"wrong payload for 'sell'.*{named}"):
            await seq.execute("acme", "sell", wrong, idempotency_key="k")
        assert not seen
        assert (await seq.execute("acme", "sell", GOOD, idempotency_key="k")).plog_offset == 1


async def test_a_model_inside_another_type_is_checked_by_pydantic():
    connecting, seen = selling(dict[int, ModelSale])
    async with connecting as seq:
        await seq.execute("acme", "sell", {1: ModelSale(**GOOD)})
        with pytest.raises(InvalidInput, match="price") as refused:
            await seq.execute("acme", "sell", {1: GOOD | {"price": "ann@example.com"}})
    assert seen == [{1: ModelSale(**GOOD)}]
    assert "ann@" not in str(refused.value)


async def test_aliases_arrive_and_computed_fields_are_only_in_the_result():
    class Order(pydantic.BaseModel, extra="forbid", strict=True):
        unit_price: Decimal = pydantic.Field(alias="unitPrice")

        @pydantic.computed_field
        def double(self) -> Decimal:
            return 2 * self.unit_price

    async with selling(Order)[0] as seq:
        receipt = await seq.execute("acme", "sell", Order(unitPrice=Decimal("1.50")))
    assert receipt.result == {"unitPrice": "1.50", "double": "3.00"}


@pytest.mark.parametrize(
    ("kind", "value", "cause"),
    [
        (float, float("nan"), "nan"),
        (pydantic.SecretStr, "hush", "stars"),
        (object, object(), "cannot be encoded"),
    ],
)
async def test_a_model_that_would_arrive_changed_is_refused(kind, value, cause):
    model = pydantic.create_model("Model", value=(kind, ...))
    async with selling(model)[0] as seq:
        with pytest.raises(InvalidInput, match=cause):
            await seq.execute("acme", "sell", model(value=value))


class Plain:
    pass


@dataclass
class HoldsPlain:
    parts: list[Plain]


@dataclass
class Unresolved:
    part: "Missing"  # noqa: F821


@pytest.mark.parametrize("kind", [Plain, HoldsPlain, Unresolved, "Sale", Line(1), Line | DataSale])
def test_a_type_that_json_cannot_fill_is_refused_at_once(kind):
    with pytest.raises(InvalidInput, match="payload type of 'sell'"):
        sequencer.App().command("sell", payload=kind)


def test_pydantic_is_not_imported():
    program = "import sys, sequencer; assert 'pydantic' not in sys.modules"
    subprocess.run([sys.executable, "-c", program], check=True)


TYPED = """
from dataclasses import dataclass
from sequencer import App, Transaction

@dataclass
class Sale:
    count: int

app = App()

@app.command("right", payload=Sale)
async def right(tx: Transaction, sale: Sale) -> int:
    return sale.count

@app.command("wrong", payload=Sale)  # type: ignore[arg-type]
async def wrong(tx: Transaction, sale: str) -> None: ...

@app.command("plain")
async def plain(tx: Transaction, sale: str) -> None: ...
"""


def test_mypy_holds_a_handler_to_the_declared_type(pytestconfig):
    """In strict mode an `ignore` that is not needed is an error."""
    mypy = [sys.executable, "-m", "mypy", "--strict", "--config-file=", "--follow-imports=silent"]
    done = subprocess.run(
        [*mypy, "-c", TYPED], cwd=pytestconfig.rootpath, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout
