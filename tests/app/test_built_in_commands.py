"""A document command is built in by its declaration alone."""

import importlib
import pkgutil
from datetime import date
from uuid import uuid4

import msgspec
import pytest

import sequencer
from sequencer import documents
from sequencer.app.registry import BUILT_IN
from sequencer.documents.operation import result_type
from sequencer.documents.reservations import ReclaimNumber
from sequencer.protocol.dispatch import DIRECT
from tests.project.test_docs import ROOT


def declared_commands():
    for found in pkgutil.walk_packages(documents.__path__, "sequencer.documents."):
        for each in vars(importlib.import_module(found.name)).values():
            if isinstance(each, type) and str(vars(each).get("name")).startswith("documents."):
                yield each


def test_every_document_command_is_built_in_under_a_name_of_its_own():
    assert set(declared_commands()) - set(BUILT_IN.values()) == {ReclaimNumber}


def test_the_manual_names_every_built_in_command():
    manual = (ROOT / "docs/messages.md").read_text()
    assert [name for name in (*BUILT_IN, *DIRECT) if f"`{name}`" not in manual] == []


def test_every_result_but_a_record_has_a_type_that_names_its_fields():
    schemas = {name: msgspec.json.schema(result_type(each)) for name, each in BUILT_IN.items()}
    vague = [
        name for name, each in schemas.items() if not each or "{'type': 'object'}" in str(each)
    ]
    assert vague == ["sequencer.read_record"]


async def test_no_message_reaches_an_internal_operation():
    payload = {"reservation_id": uuid4(), "expires_ms": 0}
    async with sequencer.connect("memory://") as seq:
        with pytest.raises(sequencer.UnknownCommand):
            await seq.execute("acme", ReclaimNumber.name, payload)


@pytest.mark.parametrize("spellings", [(int, str), (str, int)])
async def test_an_integer_stands_for_its_text_under_one_idempotency_key(reach, spellings):
    series = {"a": {"format": "A{YYYY}-{branch}-{0}", "reset": "yearly"}}
    at, claim = {"series": "a", "at": "2025-01-02"}, {"claims_table": "t"}
    async with reach(sequencer.connect("memory://", series=series)) as seq:
        held = await seq.documents.reserve("acme", "a", at=date(2025, 1, 2), fields={"branch": 7})
        claimed = uuid4()

        def payloads(spell):
            place = at | {"fields": {"branch": spell(7)}}
            verdict = {"reservation_id": claimed, "saved": True, "object_ref": ["o", spell(3)]}
            past = [["A2024-7-1", "2024-01-01", ["o", spell(4)]]]
            return {
                "issue": place | {"object_ref": ["o", spell(1)], "payload": {"period": 1}},
                "commit": {"reservation_id": held.id, "object_ref": ["o", spell(2)]},
                "reserve_claimed": claim | {"claim": claimed, "reserve": place},
                "settle_claims": claim | {"verdicts": [verdict]},
                "import_numbers": {"series": "a", "documents": past, "reason": "moved"},
                "close_period": {"series": "a", "period": spell(2024), "force": False},
            }

        first, repeated = [
            [
                await seq.execute("acme", f"documents.{name}", payload, idempotency_key=name)
                for name, payload in payloads(spell).items()
            ]
            for spell in spellings
        ]
        assert first == repeated and first[0].result["payload"] == {"period": 1}
        found = [await seq.documents.find_by_object("acme", ("o", n)) for n in range(1, 5)]
        assert list(map(str, found)) == ["A2025-7-2", "A2025-7-1", "A2025-7-3", "A2024-7-1"]
        with pytest.raises(sequencer.IdempotencyConflict):
            other = payloads(int)["issue"] | {"object_ref": ["o", 9]}
            await seq.execute("acme", "documents.issue", other, idempotency_key="issue")


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"object_ref": ["o", 1.5]}, r"not float - at `object_ref\[1\]`"),
        ({"object_ref": ["o", True]}, "not bool"),
        ({"object_ref": ["o", None]}, r"object_ref\[1\]"),
        ({"object_ref": [1, 1]}, r"object_ref\[0\]"),
        ({"object_ref": ["o", 10**300]}, "more than 255 digits"),
        ({"object_ref": ["o", ""]}, "object ID"),
        ({"object_ref": ["o", 1], "feilds": {}}, "feilds"),
        ({"series": 5}, "at `series`"),
    ],
)
async def test_nothing_else_stands_for_text(more, words):
    async with sequencer.connect("memory://", series={"a": {"format": "{0}"}}) as seq:
        with pytest.raises(sequencer.InvalidInput, match=words):
            await seq.execute("acme", "documents.issue", {"series": "a"} | more)
        assert await seq.documents.peek("acme", "a") == "1"
