"""What an operator's command, as opposed to an application's, records in an event."""

from msgspec import Raw, Struct


class _Note(Struct, tag_field="type", omit_defaults=True, gc=False):
    pass


class Seal(_Note, tag="seal"):
    """The last event of a partition that has moved."""

    successor: str


class Filler(_Note, tag="filler"):
    """Takes an offset that a lost event had, or may have had."""


class Restore(_Note, tag="restore"):
    """Part of a resume: what was known about a workspace beyond what the log still holds."""

    store_format: int
    values: dict[str, Raw] = {}
    dropped: list[str] = []


class Resume(_Note, tag="resume"):
    """Ends a resume, and acknowledges the damage before it."""

    reason: str
    margin: int
    #: The first and last PLog offset of each stretch that is given up.
    lost: list[tuple[int, int]] = []
    #: The digests that a store or an operator had seen, and the log no longer holds.
    superseded: list[str] = []

    def covers(self, first: int, last: int) -> bool:
        return any(low <= first and last <= high for low, high in self.lost)


class Trim(_Note, tag="trim"):
    """Comes before events are removed from the log, and says where they are."""

    #: The archive's URL without its options, and the last PLog offset that may be gone.
    archive: str
    last: int


Note = Seal | Filler | Restore | Resume | Trim
