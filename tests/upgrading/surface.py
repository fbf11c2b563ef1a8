"""Prints, as JSON, all that a program can rely on in whichever `sequencer` Python imports.

A type that is not exported may be renamed, so each is also listed under the calls that give it.
"""

import dataclasses
import enum
import inspect
import json
import sys
import typing
from pathlib import Path

import typer

import sequencer
from sequencer.cli import app

PACKAGES = ("sequencer", "projections", "storage_adapters")
EXPORTED = {name: getattr(sequencer, name) for name in sequencer.__all__}
PROTOCOLS = ("__aenter__", "__enter__", "__aiter__", "__iter__", "__len__", "__bool__", "__await__")


def is_ours(thing):
    return (getattr(thing, "__module__", None) or "").partition(".")[0] in PACKAGES


def types_in(hint):
    if isinstance(hint, type) and issubclass(hint, list):  # It stands in for a plain list.
        [hint] = getattr(hint, "__orig_bases__", [list])
    if isinstance(kind := typing.get_origin(hint) or hint, type) and is_ours(kind):
        yield kind
    for part in typing.get_args(hint):
        yield from types_in(part)


def results(path, hint):
    for n, kind in enumerate(types_in(hint)):
        yield from members(f"{path} -> {n}", kind)


def parameters(call):
    """Each is positional, with its place, or has a keyword, or both."""
    found = {}
    for place, each in enumerate(inspect.signature(call).parameters.values()):
        if each.kind is each.VAR_KEYWORD:
            found["**"] = {"default": "{}"}
        else:
            found[each.name] = {} if each.default is each.empty else {"default": text(each.default)}
            if each.kind is not each.KEYWORD_ONLY:
                found[each.name]["place"] = place
            if each.kind is not each.POSITIONAL_ONLY:
                found[each.name]["keyword"] = True
    return found


def text(value):
    return getattr(value, "__name__", None) or repr(value)


def function(path, call):
    yield path, {"awaited": inspect.iscoroutinefunction(call), "parameters": parameters(call)}
    if not path.endswith("enter__"):  # It gives the object itself.
        yield from results(path, typing.get_type_hints(call).get("return"))


def fields_of(kind):
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    return getattr(kind, "__struct_fields__", None) or getattr(kind, "_fields", ())


def members(path, kind):
    if issubclass(kind, enum.Enum):
        yield path, {each.name: each.value for each in kind}
        return
    fields = fields_of(kind)
    yield path, {"hashable": True} if kind.__hash__ else {}
    if issubclass(kind, tuple):
        yield f"{path} unpacked", {"length": len(fields)}
    for place, name in enumerate(getattr(kind, "__match_args__", ())):
        yield f"{path} field {place}", {"name": name}
    hints = typing.get_type_hints(kind)
    for name in fields:
        yield f"{path}.{name}", {}
        yield from results(f"{path}.{name}", hints[name])
    for name, member in inspect.getmembers_static(kind):
        if name in fields or (name.startswith("_") and name not in PROTOCOLS):
            continue
        if getter := getattr(member, "fget", None) or getattr(member, "func", None):
            yield f"{path}.{name}", {}
            yield from results(f"{path}.{name}", typing.get_type_hints(getter).get("return"))
        elif inspect.isfunction(call := getattr(member, "__func__", member)) and is_ours(call):
            yield from function(f"{path}.{name}", call)


def library():
    for name, thing in EXPORTED.items():
        if inspect.isfunction(thing):
            yield name, {"parameters": parameters(thing)}  # What it opens is exported too.
        elif not isinstance(thing, type):
            yield name, {"value": thing}
        else:
            yield from members(name, thing)
            if issubclass(thing, Exception):
                yield f"{name}.code", {"value": thing.code}
                for base in thing.__mro__:
                    yield f"{name} is a {base.__name__}", {}
            made_by_users = name in ("App", "Client", "Sequencer") or fields_of(thing)
            if made_by_users or (issubclass(thing, Exception) and is_ours(thing.__init__)):
                yield f"{name}()", {"parameters": parameters(thing)}


def settings():
    # All settings are in `ConnectSettings`, which the releases call `Settings`.
    kinds = {
        getattr(module, name)
        for path, module in sys.modules.items()
        for name in ("Settings", "ConnectSettings")
        if path.startswith("sequencer.") and hasattr(module, name)
    }
    kind = max(kinds, key=lambda each: len(each.__struct_fields__))
    defaults = kind()
    for name in fields_of(kind):
        yield f"setting {name}", {"default": text(getattr(defaults, name))}


def commands(path, command):
    found = {}
    for each in command.params:
        facts = {} if each.required else {"default": text(each.default)}
        kind = each.type_descriptor.annotation
        if isinstance(kind, enum.EnumType):
            facts["choices"] = {choice.value: True for choice in kind}
        else:
            facts["type"] = text(str if kind is Path else kind)
        for name in ("nargs", "min", "max", "is_flag", "multiple", "envvar"):
            facts[name] = repr(getattr(each, name, None))
        if each.param_type_name == "argument":
            found[f"argument {sum(name.startswith('argument') for name in found)}"] = facts
        else:
            found |= dict.fromkeys([*each.opts, *each.secondary_opts], facts)
    yield path, {"parameters": found}
    for name, below in getattr(command, "commands", {}).items():
        yield from commands(f"{path} {name}", below)


if __name__ == "__main__":
    cli = commands("$ sequencer", typer.main.get_command(app))
    print(json.dumps(dict([*library(), *settings(), *cli])))
