"""Whatever the commands topic holds is a command or one of our own errors, and can be answered."""

import json

from hypothesis import example, given, settings
from hypothesis import strategies as st

import sequencer
from sequencer.app.app import registry_of
from sequencer.app.registry import BUILT_IN
from sequencer.protocol import messages
from tests.worker.fleet import ticket

GOOD = ticket("c-1", "acme")
GOOD_BYTES = json.dumps(GOOD).encode()

texts = st.text(st.characters(exclude_categories=()), max_size=8)
anything = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | texts,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(texts, inner, max_size=3),
    max_leaves=6,
)


def some_of(struct):
    names = st.sampled_from(struct.__struct_fields__) | texts
    return st.dictionaries(names, anything, max_size=3)


@st.composite
def built_in_commands(draw):
    name = draw(st.sampled_from(sorted(BUILT_IN)))
    return GOOD | {"command": name, "payload": draw(some_of(BUILT_IN[name]))}


@st.composite
def spliced(draw):
    start = draw(st.integers(0, len(GOOD_BYTES)))
    end = draw(st.integers(start, start + 12))
    return GOOD_BYTES[:start] + draw(st.binary(max_size=4)) + GOOD_BYTES[end:]


documents = anything | built_in_commands() | some_of(messages.Command).map(lambda d: GOOD | d)


@settings(max_examples=1500)
@given(st.binary() | spliced() | documents.map(lambda document: json.dumps(document).encode()))
@example(None)
@example(GOOD_BYTES)
@example(GOOD_BYTES.replace(b'"c-1"', b"9" * 5000))
@example(GOOD_BYTES.replace(b'"c-1"', b"9" * 300))
@example(GOOD_BYTES.replace(b'"ticket"', b"9" * 5000))
@example(GOOD_BYTES.replace(b'"acme"', b"[" * 100_000))
@example(GOOD_BYTES.replace(b'"id"', b'"format": %s, "id"' % (b"9" * 4000)))
def test_any_message_is_a_command_or_gets_one_of_our_errors(value):
    try:
        command, call = messages.read_command(value)
        registry_of(None).operation_for(call)
    except sequencer.SequencerError as error:
        reply = messages.encode_reply(messages.read_sender(value), messages.failure_of(error))
        told = messages.error_of(messages.decode_reply(reply).error)
        assert type(told) is type(error)
    else:
        # As a worker does when it forwards a command.
        assert messages.read_command(messages.encode(command))[1] == call
