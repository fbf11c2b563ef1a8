"""How far a follower has read, and the text that it keeps.

The text is `v1/PARTITIONS/`, then `PARTITION:OFFSET:DIGEST/` for the last event read of each
partition that has given one, and then `end`: `v1/12/7:41:a28fcb1d.../0:100:5584be00.../end`.
"""

import re

from msgspec import Struct

from sequencer.errors import InvalidInput, require_known_format
from storage_adapters.ports import START, Checkpoint

POSITION_FORMAT = 1

_VERSION = re.compile(r"v([1-9][0-9]{0,8})/")
_POINT = re.compile(r"([0-9]{1,4}):([1-9][0-9]{0,17}):([0-9a-f]{64})/")
# The final "end" exposes a position that a short column has cut, which would repeat events.
_WHOLE = re.compile(rf"v1/([1-9][0-9]{{0,3}})/((?:{_POINT.pattern})*)end")


class Position(Struct):
    #: The log's partition count, or 0 before anything was read.
    partitions: int = 0
    #: The partition that has waited longest comes first, so that turns outlast a restart. The text
    #: holds no Kafka offset, which would be wrong in a copy of the log.
    points: dict[int, Checkpoint] = {}

    @classmethod
    def parse(cls, text: str | None) -> "Position":
        if text is None:
            return cls()
        if version := _VERSION.match(text := text.strip()):
            require_known_format("the position", int(version[1]), POSITION_FORMAT)
        if whole := _WHOLE.fullmatch(text):
            found = _POINT.findall(whole[2])
            points = {int(at): Checkpoint(int(last) + 1, digest) for at, last, digest in found}
            if len(points) == len(found) and all(at < int(whole[1]) for at in points):
                return cls(int(whole[1]), points)
        cause = "was cut short or altered" if version else "is not one"
        raise InvalidInput(
            f"the position {text[:40]!r} {cause}: give a whole `batch.position`, or None to start "
            "from the first event"
        )

    def text(self) -> str:
        points = (f"{at}:{point.offset - 1}:{point.digest}/" for at, point in self.points.items())
        return f"v{POSITION_FORMAT}/{self.partitions}/{''.join(points)}end"

    def at(self, partition: int) -> Checkpoint:
        return self.points.get(partition, START)

    def has_passed(self, partition: int, offset: int) -> bool:
        return self.at(partition).offset > offset

    def advance(self, partition: int, to: Checkpoint) -> None:
        self.points.pop(partition, None)
        self.points[partition] = to
