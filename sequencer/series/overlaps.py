"""Tells whether two series could print the same number."""

from collections.abc import Iterator, Mapping
from datetime import date
from functools import lru_cache
from typing import NamedTuple

from sequencer.series.periods import YEARS
from sequencer.series.tokens import CHECKS, date_text, parts_of
from storage_adapters.events.document_changes import Definition
from storage_adapters.loggers import logger

_DIGITS = frozenset("0123456789")


class _Slot(NamedTuple):
    #: The characters that may stand here. None allows any.
    choices: frozenset[str] | None
    #: Whether the slot takes any number of characters, or exactly one.
    repeats: bool = False


def warn_of_overlaps(
    owner: str, series: str, definition: Definition, others: Mapping[str, Definition]
) -> None:
    for other, theirs in others.items():
        if other != series and _could_print_alike(definition, theirs):
            logger.warning(
                "the series %r (%s) and %r (%s) of %s could print the same number; give each a "
                "prefix of its own, unless that is meant",
                series,
                definition.format,
                other,
                theirs.format,
                owner,
            )


@lru_cache(1024)  # The cache makes a process warn once, however often it loads the same series.
def warn_of_overlaps_among(owner: str, definitions: tuple[tuple[str, Definition], ...]) -> None:
    for n, (series, definition) in enumerate(definitions):
        warn_of_overlaps(owner, series, definition, dict(definitions[:n]))


def _could_print_alike(one: Definition, other: Definition) -> bool:
    """Walks both formats in step, and says whether some text takes both to their ends."""
    starts = [parts_of(each.format)[0].text for each in (one, other)]
    # A tenant may have hundreds of series, and most pairs already differ in their prefixes.
    if not max(starts).startswith(min(starts)):
        return False
    ours, theirs = list(_slots(one)), list(_slots(other))
    waiting, seen = [(0, 0)], set()
    while waiting:
        if (place := waiting.pop()) in seen:
            continue
        seen.add(place)
        i, j = place
        a, b = ours[i] if i < len(ours) else None, theirs[j] if j < len(theirs) else None
        if a and a.repeats:
            waiting.append((i + 1, j))
        if b and b.repeats:
            waiting.append((i, j + 1))
        if a and b and (a.choices is None or b.choices is None or a.choices & b.choices):
            waiting.append((i + (not a.repeats), j + (not b.repeats)))
    return (len(ours), len(theirs)) in seen


def _slots(definition: Definition) -> Iterator[_Slot]:
    for part in parts_of(definition.format):
        match part.kind:
            case "text":
                yield from (_Slot(frozenset(char)) for char in part.text)
            case "date" if part.offset < 0 and part.text not in ("YY", "GG"):
                # The years of a young era gain digits as time passes.
                yield from (_Slot(_DIGITS), _Slot(_DIGITS | {"-"}, repeats=True))
            case "date":
                example = date_text(part, definition, date(YEARS[-1], 6, 1))
                yield from (_Slot(_DIGITS if c in _DIGITS else frozenset(c)) for c in example)
            case "counter":
                yield from [_Slot(_DIGITS)] * len(part.text)
                yield _Slot(_DIGITS, repeats=True)
            case "check":
                yield from [_Slot(_DIGITS)] * CHECKS[part.text]
            case "field":
                yield from (_Slot(None), _Slot(None, repeats=True))
