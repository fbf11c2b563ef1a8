"""`Client`: the calls of `connect`, run by workers."""

from typing import Self, Unpack

from sequencer.api.commands import Commands
from sequencer.api.settings import ConnectOptions, ConnectSettings
from sequencer.api.transports.kafka.transport import KafkaTransport


class Client(Commands):
    """Sends commands to workers: `async with Client("kafka://host:9092", name="shop") as seq`.

    It takes the URLs and settings of `connect`, so that one configuration serves both, but never
    opens the store. A call that has no reply after `timeout_seconds` raises `OutcomeUnknown`.

    Of the settings, it goes only by `name`, `partitions`, `archive`, `timeout_seconds`,
    `storage_timeout_seconds`, `max_queued_commands`, `follow_interval_seconds` and
    `kafka_token_provider`.

    A wrong setting raises `InvalidInput`. Entering the block raises `LogNotFound` if no worker has
    ever started, and `Unavailable` if Kafka is down. A call outside the block raises `Closed`.
    """

    def __init__(
        self, log: str, store: str | None = None, **settings: Unpack[ConnectOptions]
    ) -> None:
        self._kafka = KafkaTransport(log, ConnectSettings.parse(settings))
        super().__init__(self._kafka)

    async def __aenter__(self) -> Self:
        await self._kafka.open()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._kafka.close()
