"""A document command is built in by its declaration alone."""

import importlib
import pkgutil
from uuid import uuid4

import msgspec
import pytest

import sequencer
from sequencer import documents
from sequencer.app.registry import BUILT_IN
from sequencer.documents.operation import result_type
from sequencer.documents.reservations import ReclaimNumber


def declared_commands():
    for found in pkgutil.walk_packages(documents.__path__, "sequencer.documents."):
        for each in vars(importlib.import_module(found.name)).values():
            if isinstance(each, type) and str(vars(each).get("name")).startswith("documents."):
                yield each


def test_every_document_command_is_built_in_under_a_name_of_its_own():
    assert set(declared_commands()) - set(BUILT_IN.values()) == {ReclaimNumber}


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
