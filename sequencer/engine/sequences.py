"""Declared sequences: which numbers each may give, per workspace kind."""

from collections.abc import Mapping

from msgspec import Struct

from projections.numbers import ANY_NUMBER, BUILT_IN, MAX_NUMBER
from sequencer.errors import InvalidInput, SequenceExhausted, UnknownKind, UnknownSequence
from sequencer.inputs import check_integer, check_text, unknown

PLOG_OFFSET = "plog_offset"


class Sequence(Struct, frozen=True):
    """A sequence with a maximum. For one without, the first value alone is enough."""

    first: int = 1
    maximum: int = MAX_NUMBER

    def __post_init__(self) -> None:
        check_integer("first value", self.first, 1, MAX_NUMBER)
        check_integer("maximum", self.maximum, self.first, MAX_NUMBER)


Declarations = Mapping[str, Mapping[str, int | Sequence]]


class Kinds:
    """The range of every sequence of every kind, the built-in ones included."""

    def __init__(self, declarations: Declarations) -> None:
        if not isinstance(declarations, Mapping) or not all(
            isinstance(sequences, Mapping) for sequences in declarations.values()
        ):
            raise InvalidInput('declare sequences by kind, such as {"shop": {"order": 1000}}')
        self.ranges = {
            check_text("kind", kind): BUILT_IN | dict(_declare(*item) for item in sequences.items())
            for kind, sequences in declarations.items()
        }
        # These ranges serve a caller who names no kind. None means that the kinds disagree.
        self._agreed: dict[str, range | None] = dict(BUILT_IN)
        for ranges in self.ranges.values():
            for name, allowed in ranges.items():
                if self._agreed.setdefault(name, allowed) != allowed:
                    self._agreed[name] = None

    def of_kind(self, kind: str) -> dict[str, range]:
        try:
            return self.ranges[kind]
        except (KeyError, TypeError):
            raise UnknownKind(unknown("workspace kind", kind, self.ranges)) from None

    def range_of(self, kind: str | None, name: str) -> range:
        """Without a kind, a sequence that nobody declared starts at 1."""
        if kind is not None:
            ranges = self.of_kind(kind)
            if not isinstance(name, str) or name not in ranges:
                raise UnknownSequence(f"kind {kind!r}: {unknown('sequence', name, ranges)}")
            return ranges[name]
        allowed = self._agreed.get(name, ANY_NUMBER)
        if allowed is None:
            kinds = [kind for kind, ranges in self.ranges.items() if name in ranges]
            raise InvalidInput(f"the kinds {kinds} declare {name!r} differently; pass `kind`")
        return allowed


def _declare(name: str, declared: int | Sequence) -> tuple[str, range]:
    name = check_text("sequence name", name)
    if name in BUILT_IN or name == PLOG_OFFSET:
        raise InvalidInput(f"the sequence {name!r} is built in and cannot be declared")
    try:
        sequence = declared if isinstance(declared, Sequence) else Sequence(declared)
    except InvalidInput as error:
        raise InvalidInput(f"sequence {name!r}: {error}") from None
    return name, range(sequence.first, sequence.maximum + 1)


def following(name: str, allowed: range, last: int, count: int = 1) -> int:
    """The first of the `count` numbers that come after `last`."""
    first = last + 1 if last >= allowed.start else allowed.start
    if first + count > allowed.stop:
        left = max(0, allowed.stop - first)
        raise SequenceExhausted(
            f"the sequence {name!r} ends at {allowed.stop - 1}: {left} left, {count} asked for"
        )
    return first
