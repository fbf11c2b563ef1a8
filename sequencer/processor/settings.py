"""The command processor's settings, their defaults and their limits."""

from collections.abc import Awaitable, Callable, Mapping
from typing import Annotated, Any

import msgspec
from msgspec import Meta

from sequencer.engine.settings import (
    Count,
    Default,
    EngineOptions,
    EngineSettings,
    Seconds,
    with_fields_of,
)
from sequencer.errors import InvalidInput
from sequencer.series.definitions import check_series_key, check_zone, checked
from sequencer.series.overlaps import warn_of_overlaps_among
from storage_adapters.events.document_changes import Definition
from storage_adapters.ports import Access, Options

#: A function, or its name as "module:function". msgspec cannot check these, so they parse as `Any`.
AlertHook = Callable[[Any], object] | str | None
TokenProvider = Callable[[], Awaitable[str] | str] | str | None


class ProcessorOptions(EngineOptions, total=False):
    """The settings that the command processor and recovery read. See docs/settings.md."""

    partitions: Annotated[Annotated[int, Meta(ge=1, le=4096)] | None, Default(None)]
    create: Annotated[bool, Default(True)]
    trust_level: Annotated[int, Meta(ge=0, le=2), Default(0)]
    handler_timeout_seconds: Annotated[Seconds, Default(2.0)]
    max_queued_commands: Annotated[Count, Default(10_000)]
    idempotency_window_seconds: Annotated[Seconds, Default(7 * 86_400)]
    wlog_index: Annotated[bool, Default(True)]
    timezone: Annotated[str, Default("UTC")]
    series: Annotated[Mapping[str, Any], Default({}, parsed_as=dict[str, Definition])]
    reclaim_interval_seconds: Annotated[float, Meta(ge=0, le=86_400), Default(30.0)]
    verify_interval_seconds: Annotated[float, Meta(ge=0, le=366 * 86_400), Default(0.0)]
    follow_interval_seconds: Annotated[float, Meta(ge=0.001, le=1), Default(0.025)]
    alert_hook: Annotated[AlertHook, Default(None, parsed_as=Any)]
    kafka_token_provider: Annotated[TokenProvider, Default(None, parsed_as=Any)]


@with_fields_of(ProcessorOptions)
class Settings(EngineSettings, frozen=True):
    def __post_init__(self) -> None:
        super().__post_init__()
        check_zone(self.timezone)
        if not (isinstance(self.alert_hook, str | None) or callable(self.alert_hook)):
            raise InvalidInput('`alert_hook` must be a function, or its name as "module:function"')
        for key, definition in self.series.items():
            checked(check_series_key(key), definition, self.timezone)
        warn_of_overlaps_among("the settings", tuple(self.series.items()))

    def options(self, access: Access) -> Options:
        if access is Access.CREATE and not self.create:
            access = Access.WRITE
        return msgspec.structs.replace(
            super().options(access),
            partitions=self.partitions,
            kafka_token_provider=self.kafka_token_provider,
        )
