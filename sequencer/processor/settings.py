"""The command processor's settings, their defaults and their limits."""

from collections.abc import Awaitable, Callable, Mapping
from typing import Annotated, Any

import msgspec
from msgspec import Meta

from sequencer.engine.settings import Count, EngineOptions, EngineSettings, Seconds
from sequencer.errors import InvalidInput
from sequencer.series.definitions import check_series_key, check_zone, checked
from sequencer.series.overlaps import warn_of_overlaps_among
from storage_adapters.events.document_changes import Definition
from storage_adapters.ports import Access, Options


class ConnectOptions(EngineOptions, total=False):
    """The settings of `connect`, as keyword arguments. See docs/settings.md."""

    partitions: int | None
    create: bool
    trust_level: int
    handler_timeout_seconds: float
    max_queued_commands: int
    idempotency_window_seconds: float
    wlog_index: bool
    timezone: str
    series: Mapping[str, Any]
    reclaim_interval_seconds: float
    verify_interval_seconds: float
    follow_interval_seconds: float
    alert_hook: Callable[[Any], object] | str | None
    token: str | None
    read_token: str | None
    allowed_hosts: str
    tls_cert_file: str | None
    tls_key_file: str | None
    tls_ca_file: str | None
    kafka_token_provider: Callable[[], Awaitable[str] | str] | str | None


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
    series: dict[str, Definition] = msgspec.field(default_factory=dict)
    #: 0 switches the periodic reclaim off.
    reclaim_interval_seconds: Annotated[float, Meta(ge=0, le=86_400)] = 30.0
    #: 0 switches the periodic verify off.
    verify_interval_seconds: Annotated[float, Meta(ge=0, le=366 * 86_400)] = 0.0
    follow_interval_seconds: Annotated[float, Meta(ge=0.001, le=1)] = 0.025
    #: Called with each critical finding of a verify: a function, or its name as "module:function".
    alert_hook: Any = None
    #: What a server asks of its clients, and a client sends.
    token: str | None = None
    read_token: str | None = None
    #: A server's further host names, with commas between them.
    allowed_hosts: str = ""
    tls_cert_file: str | None = None
    tls_key_file: str | None = None
    tls_ca_file: str | None = None
    #: Returns a token for Kafka's OAUTHBEARER: a function, or its name as "module:function".
    kafka_token_provider: Any = None

    def __repr__(self) -> str:
        return f"Settings(name={self.name!r}, ...)"  # Error trackers show it, so no tokens.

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
