"""The engine's settings, their defaults and their limits."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Self, TypedDict

import msgspec
from msgspec import Meta, Struct

from sequencer.errors import InvalidInput
from sequencer.inputs import explain, unknown
from storage_adapters.ports import Access, Options

Count = Annotated[int, Meta(ge=1, le=1_000_000_000)]
Seconds = Annotated[float, Meta(gt=0, le=100 * 366 * 86_400)]

# Every backend, Kafka's topic names included, takes such a name as it is.
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,99}")


class EngineOptions(TypedDict, total=False):
    """The settings of a bare `Sequencer`, as keyword arguments. See docs/settings.md."""

    name: str
    cache_size: int
    max_unflushed_values: int
    max_unflushed_events: int
    flush_interval_seconds: float
    retry_interval_seconds: float
    timeout_seconds: float
    storage_timeout_seconds: float


class EngineSettings(Struct, frozen=True, kw_only=True):
    """What a bare `Sequencer` and the command processor have in common."""

    name: str = "sequencer"
    cache_size: Count = 100_000
    max_unflushed_values: Count = 20_000
    max_unflushed_events: Count = 8_000
    flush_interval_seconds: Seconds = 0.2
    retry_interval_seconds: Seconds = 0.5
    timeout_seconds: Seconds = 10.0
    storage_timeout_seconds: Seconds = 5.0

    def __post_init__(self) -> None:
        if not _NAME.fullmatch(self.name):
            raise InvalidInput(
                "`name` needs 1 to 100 letters, digits, dots, dashes or underscores, starting "
                "with a letter or digit"
            )

    @classmethod
    def parse(cls, given: Mapping[str, Any], *, strict: bool = True) -> Self:
        """Without `strict`, text such as "5" or "true" is converted."""
        for key in given:
            if key not in cls.__struct_fields__:
                raise InvalidInput(unknown("setting", key, cls.__struct_fields__))
        try:
            return msgspec.convert(dict(given), cls, strict=strict)
        except msgspec.ValidationError as error:
            raise InvalidInput(f"wrong setting: {explain(error)}") from None

    def options(self, access: Access) -> Options:
        return Options(name=self.name, access=access, timeout_seconds=self.storage_timeout_seconds)
