"""The engine's settings, and how any setting is declared.

A setting is one line of a TypedDict, with its type, its limits and its `Default`. Type checkers
hold a user's keywords to that TypedDict, and `with_fields_of` makes it the fields of a Struct.
"""

import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Annotated, Any, Self, TypedDict, TypeVar, get_args, get_type_hints

import msgspec
from msgspec import Meta, Struct

from sequencer.engine.archive.log import with_archive
from sequencer.errors import InvalidInput
from sequencer.inputs import as_bases, explain, unknown
from storage_adapters.places.urls import parse_archive_url
from storage_adapters.ports import Access, Options

S = TypeVar("S", bound=type[Struct])
Count = Annotated[int, Meta(ge=1, le=1_000_000_000)]
Seconds = Annotated[float, Meta(gt=0, le=100 * 366 * 86_400)]

# Every backend accepts such a name without escaping, even Kafka in the name of a topic.
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,99}")


class Default(Struct, frozen=True):
    """Stands last in a setting's `Annotated`."""

    value: object
    #: The type that `parse` converts to, where that is not the type which the user gives.
    parsed_as: object = None


def with_fields_of(options: type) -> Callable[[S], S]:
    """Give a Struct the settings of a TypedDict. tests/project/mypy_settings.py tells mypy so."""
    fields = []
    for name, hint in get_type_hints(options, include_extras=True).items():
        default = get_args(hint)[-1]
        fields.append((name, default.parsed_as or hint, default.value))

    def extend(kind: Any) -> Any:
        return msgspec.defstruct(
            kind.__name__, fields, bases=(kind,), module=kind.__module__, kw_only=True
        )

    return extend


class EngineOptions(TypedDict, total=False):
    """The settings of a bare `Sequencer`, as keyword arguments. See docs/settings.md."""

    name: Annotated[str, Default("sequencer")]
    archive: Annotated[str | None, Default(None)]
    cache_size: Annotated[Count, Default(100_000)]
    max_unflushed_values: Annotated[Count, Default(20_000)]
    max_unflushed_events: Annotated[Count, Default(8_000)]
    flush_interval_seconds: Annotated[Seconds, Default(0.2)]
    retry_interval_seconds: Annotated[Seconds, Default(0.5)]
    timeout_seconds: Annotated[Seconds, Default(10.0)]
    storage_timeout_seconds: Annotated[Seconds, Default(5.0)]


@with_fields_of(EngineOptions)
class EngineSettings(Struct, frozen=True):
    """What a bare `Sequencer` and the command processor have in common."""

    def __repr__(self) -> str:
        """Error trackers show local variables, so this leaves out what may be a secret."""
        return f"Settings(name={self.name!r}, ...)"

    def __post_init__(self) -> None:
        if not _NAME.fullmatch(self.name):
            raise InvalidInput(
                "`name` needs 1 to 100 letters, digits, dots, dashes or underscores, starting "
                "with a letter or digit"
            )
        if self.archive is not None:
            parse_archive_url(self.archive)

    @classmethod
    def parse(cls, given: Mapping[str, Any], *, strict: bool = True) -> Self:
        """Without `strict`, text such as "5" or "true" is converted."""
        for key in given:
            if key not in cls.__struct_fields__:
                raise InvalidInput(unknown("setting", key, cls.__struct_fields__))
        try:
            # The deepest values are those of a definition in `series`.
            return msgspec.convert(as_bases(given, depth=3), cls, strict=strict)
        except msgspec.ValidationError as error:
            raise InvalidInput(f"wrong setting: {explain(error)}") from None

    def options(self, access: Access) -> Options:
        seconds = self.storage_timeout_seconds
        wrap_log = partial(with_archive, url=self.archive, name=self.name, timeout_seconds=seconds)
        return Options(name=self.name, access=access, timeout_seconds=seconds, wrap_log=wrap_log)
