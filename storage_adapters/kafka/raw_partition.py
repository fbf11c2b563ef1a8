"""The little that the log needs from one Kafka partition, so that it can run on a simulated one."""

from typing import NamedTuple, Protocol


class Fetched(NamedTuple):
    #: Each record's Kafka offset and value. Offsets may have gaps, such as transaction markers.
    values: list[tuple[int, bytes]]
    #: Where the next fetch starts: always past the offset that was asked for.
    following: int


class RawPartition(Protocol):
    """Records at rising positions (Kafka offsets).

    Every call has a deadline, and raises `LogMismatch` if the topic was replaced or resized.
    """

    #: The topic, partition and servers, for messages.
    where: str

    @property
    def epoch(self) -> int:
        """The leader epoch in the latest answer. Records are lost only when the epoch changes."""

    async def send(self, value: bytes) -> int:
        """Durably add a record and return its position.

        Any error but `OutcomeUnknown` means that it was not added.
        """

    async def fetch(self, position: int, max_bytes: int) -> Fetched:
        """Records from `position`, which is below `end`. The first may exceed `max_bytes`.

        Raises `LogMismatch` if `position` is below `start`.
        """

    async def start(self) -> int:
        """The lowest position that retention or a trim has left."""

    async def delete_before(self, position: int) -> None:
        """Move `start` up to `position`."""

    async def end(self) -> int:
        """The position after every acknowledged record."""

    async def require_replicated(self, position: int) -> None:
        """Return once the record at `position`, if any, is as safe as one that `send` confirmed."""
