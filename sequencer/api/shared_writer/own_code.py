"""Names the user's App and hooks, so that another process can import them."""

import os
import sys
from collections.abc import Iterable
from contextlib import suppress
from importlib.util import find_spec
from operator import attrgetter
from types import ModuleType

from msgspec import Struct

from sequencer.app.app import App, registry_of
from sequencer.errors import InvalidInput

# In another process, these names mean that process's own program.
_SCRIPTS = ("__main__", "__mp_main__")
_DEFINE_AT_TOP_LEVEL = "define the App and its handlers at the top level of a module"


class AppName(Struct):
    #: As "module:attribute".
    name: str
    #: The modules that register its handlers and its resolver when they are imported.
    modules: list[str]
    #: What the imported App must have, as `parts_of` words it.
    parts: list[str]


def name_app(app: App) -> AppName:
    """Raises `InvalidInput` for an App that no import would give."""
    registry = registry_of(app)
    functions = [*(each.handler for each in registry.handlers.values()), registry.resolver]
    modules = sorted({getattr(each, "__module__", None) or "" for each in functions} - {""})
    if not set(modules).intersection(_SCRIPTS):
        # Many modules may hold the App. One with a handler must be imported anyway.
        for module in (*modules, *sys.modules.copy()):
            for attribute, value in _variables_of(module).items():
                if value is app:
                    return AppName(f"{module}:{attribute}", modules, parts_of(app))
    raise app_refused("it is not in a variable of a module, or a part of it is in the main script")


def app_refused(cause: str, remedy: str = _DEFINE_AT_TOP_LEVEL) -> InvalidInput:
    return InvalidInput(
        f"the shared writer cannot import the App: {cause}; {remedy}, or set shared_writer=False"
    )


def parts_of(app: App) -> list[str]:
    registry = registry_of(app)
    parts = ["a resolver"] if registry.resolver else []
    for name, registered in registry.handlers.items():
        parts.append(f"the command {name!r} with log_payload={registered.log_payload}")
    for kind, ranges in registry.kinds.ranges.items():
        for name, allowed in ranges.items():
            parts.append(f"the sequence {name!r} of {kind!r}, {allowed.start} to {allowed[-1]}")
    return sorted(parts)


def name_hook(setting: str, hook: object) -> str:
    """The hook as "module:function". Raises `InvalidInput` if that would not import it."""
    if isinstance(hook, str) and not hook.startswith(_SCRIPTS):
        return hook
    module, attribute = getattr(hook, "__module__", ""), getattr(hook, "__qualname__", "")
    with suppress(KeyError, AttributeError):
        if module not in _SCRIPTS and attrgetter(attribute)(sys.modules[module]) == hook:
            return f"{module}:{attribute}"
    raise InvalidInput(
        f"the shared writer cannot import `{setting}`; give a function from the top level of a "
        "module other than the main script, or set shared_writer=False"
    )


def places_of(names: Iterable[str]) -> list[str]:
    """Where the packages of these names lie. A deployment to a new folder has other places."""
    places = set()
    for name in names:
        with suppress(ImportError, ValueError):  # The writer reports a name that it cannot import.
            if spec := find_spec(name.partition(":")[0].partition(".")[0]):
                places.update(spec.submodule_search_locations or [spec.origin or ""])
    return sorted(map(os.path.realpath, places))


def _variables_of(name: str) -> dict[str, object]:
    module = sys.modules.get(name)
    if name in _SCRIPTS or not issubclass(type(module), ModuleType):
        return {}
    # `vars` would make a lazily imported module run.
    return dict(object.__getattribute__(module, "__dict__"))
