"""What `sequencer.__all__` offers is whole, typed and described."""

import inspect
import typing
import uuid
from pathlib import Path

import pytest

import sequencer

ROOT = Path(__file__).parents[2]
PACKAGES = ("sequencer", "projections", "storage_adapters")
EXPORTED = [getattr(sequencer, name) for name in sequencer.__all__]
CLASSES = [each for each in EXPORTED if isinstance(each, type)]


def is_ours(thing):
    return (getattr(thing, "__module__", None) or "").partition(".")[0] in PACKAGES


def public_calls():
    """The exported functions, and the exported classes' public methods and properties."""
    calls = set(filter(inspect.isfunction, EXPORTED))
    for kind in CLASSES:
        for name, member in inspect.getmembers_static(kind):
            for wrapper in ("fget", "func", "__func__"):
                member = getattr(member, wrapper, member)
            if inspect.isfunction(member) and is_ours(member) and not name.startswith("_"):
                calls.add(member)
    return calls


def types_in(hint):
    if isinstance(hint, typing.TypeVar):
        hint = hint.__bound__
    if typing.is_typeddict(hint):  # Callers write plain keywords or a plain dict.
        parts = typing.get_type_hints(hint).values()
    elif isinstance(hint, list):  # The arguments of a Callable.
        parts = hint
    else:
        parts = typing.get_args(hint)
        if isinstance(kind := typing.get_origin(hint) or hint, type):
            yield kind
    for part in parts:
        yield from types_in(part)


def test_every_type_in_a_public_signature_or_field_is_exported():
    made_by_users = [sequencer.App, sequencer.Client, sequencer.Sequencer]
    owners = [*public_calls(), *CLASSES, *(kind.__init__ for kind in made_by_users)]
    hidden = {
        f"{kind.__name__} in {owner.__qualname__}.{name}"
        for owner in owners
        for name, hint in typing.get_type_hints(owner).items()
        for kind in types_in(hint)
        if is_ours(kind) and kind not in CLASSES and not name.startswith("_")
    }
    assert not hidden


def test_every_public_class_and_call_has_a_docstring():
    assert not sorted(each.__qualname__ for each in [*CLASSES, *public_calls()] if not each.__doc__)


def test_every_exported_error_is_a_sequencer_error_with_a_code_of_its_own():
    errors = [each for each in CLASSES if issubclass(each, Exception)]
    assert all(issubclass(error, sequencer.SequencerError) for error in errors)
    assert len({error.code for error in errors}) == len(errors)


@pytest.mark.parametrize(
    "name",
    [
        name
        for name, call in inspect.getmembers(sequencer.Documents, inspect.isfunction)
        if "caller" in inspect.signature(call).parameters and not name.startswith("_")
    ],
)
async def test_an_unknown_keyword_names_the_users_call(name):
    async with sequencer.connect("memory://") as seq:
        call = getattr(seq.documents, name)
        required = {
            each.name: str(uuid.uuid4())
            for each in inspect.signature(call).parameters.values()
            if each.default is each.empty and each.kind is not each.VAR_KEYWORD
        }
        with pytest.raises(TypeError, match=rf"^Documents\.{name}\(\) .* 'actr'"):
            started = call(**required, actr="ann")
            await (started if inspect.isawaitable(started) else started.__aenter__())


async def test_a_closed_admin_skips_nothing(tmp_path):
    async with sequencer.connect_admin(f"sqlite:///{tmp_path}/numbers.db") as admin:
        pass
    with pytest.raises(sequencer.Closed):
        await admin.skip(0, 5, "not ours")
