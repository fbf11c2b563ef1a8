"""Lost events may have jumped to a declared first value, so a margin must count from there."""

from itertools import chain

from projections.numbers import BUILT_IN, NUMBERS
from sequencer.engine.sequences import Kinds
from sequencer.recovery.replay import at_least
from sequencer.recovery.scratch import Scratch
from storage_adapters.errors import InvalidInput


def first_values(kinds: Kinds) -> dict[str, int]:
    """Each declared sequence's highest first value, since the log knows no workspace's kind."""
    firsts = {}
    for name in sorted(set().union(*kinds.ranges.values()) - set(BUILT_IN)):
        ranges = [each[name] for each in kinds.ranges.values() if name in each]
        firsts[name] = max(each.start for each in ranges)
        if any(each.stop <= firsts[name] for each in ranges):
            raise InvalidInput(
                f"one kind's {name!r} ends below another's first value, so a margin would exhaust "
                "it; resume with an App that leaves that sequence out"
            )
    return firsts


def raise_to_first_values(logged: Scratch, known: Scratch, firsts: dict[str, int]) -> None:
    unused = {name: first - 1 for name, first in firsts.items()}
    for key in chain(logged.keys(NUMBERS.letter), known.keys(NUMBERS.letter)):
        known.put(key, at_least(unused, known.get(key)))
        known.spill_if_large(len(key))
