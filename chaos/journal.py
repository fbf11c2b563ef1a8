"""What passes between the run and a client process: its orders, and a line for each outcome."""

from typing import Literal

from msgspec import Struct

#: `repeated` is the answer to an acknowledged call that was made again on purpose. `refused` and
#: `unknown` end a call without a number, and `retried` does not end it.
Outcome = Literal["acknowledged", "repeated", "refused", "unknown", "retried"]


class Orders(Struct):
    log: str
    partitions: int
    seed: int
    client: int
    #: For each caller in the process, the serial number of its first call that has not ended.
    serials: list[int]
    #: Whether the process takes the place of one that was killed.
    successor: bool
    timeout_seconds: float
    #: For an embedded writer whose store is not beside its log.
    store: str | None = None
    shared_writer: bool = False
    archive: str | None = None


class Line(Struct, array_like=True, gc=False):
    outcome: Outcome
    client: int
    caller: int
    serial: int
    workspace: str
    sequence: str
    #: By `time.monotonic`, which all processes of a machine share.
    began: float
    ended: float
    number: int | None = None
    #: The name of the error's class.
    error: str | None = None
    message: str | None = None

    @property
    def call(self) -> str:
        return call_id(self.client, self.caller, self.serial)


def call_id(client: int, caller: int, serial: int) -> str:
    """It reaches the log as the trace ID, so that a call without a key can be found there too."""
    return f"{client}.{caller}.{serial}"
