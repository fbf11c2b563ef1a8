"""Lost events may have jumped to a declared first value, so a margin must count from there."""

from projections.numbers import BUILT_IN
from sequencer.engine.sequences import Kinds
from sequencer.errors import InvalidInput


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
