"""The settings, their defaults and their limits."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Self

import msgspec
from msgspec import Meta, Struct

from sequencer.documents.definitions import check_series_key, check_zone, checked, explain
from sequencer.inputs import unknown
from storage_adapters.document_changes import Definition
from storage_adapters.errors import InvalidInput
from storage_adapters.ports import Access, Options

Count = Annotated[int, Meta(ge=1, le=1_000_000_000)]
Seconds = Annotated[float, Meta(gt=0, le=100 * 366 * 86_400)]

# Every backend, Kafka's topic names included, takes such a name as it is.
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,99}")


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


class Settings(EngineSettings, frozen=True, kw_only=True):
    partitions: Annotated[int, Meta(ge=1, le=4096)] | None = None
    create: bool = True
    trust_level: Annotated[int, Meta(ge=0, le=2)] = 0
    handler_timeout_seconds: Seconds = 2.0
    max_queued_commands: Count = 10_000
    idempotency_window_seconds: Seconds = 7 * 86_400
    wlog_index: bool = True
    timezone: str = "UTC"
    #: Document series for all tenants, by key.
    series: dict[str, Definition] = {}
    #: 0 switches the periodic reclaim off.
    reclaim_interval_seconds: Annotated[float, Meta(ge=0, le=86_400)] = 30.0
    #: 0 switches the periodic verify off.
    verify_interval_seconds: Annotated[float, Meta(ge=0, le=366 * 86_400)] = 0.0
    #: Called with each critical finding of a verify: a function, or its name as "module:function".
    alert_hook: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_zone(self.timezone)
        if not (isinstance(self.alert_hook, str | None) or callable(self.alert_hook)):
            raise InvalidInput('`alert_hook` must be a function, or its name as "module:function"')
        for key, definition in self.series.items():
            checked(check_series_key(key), definition, self.timezone)

    def options(self, access: Access) -> Options:
        if access is Access.CREATE and not self.create:
            access = Access.WRITE
        return msgspec.structs.replace(super().options(access), partitions=self.partitions)
