"""Where a series stops: its last counter, its last day, and how far ahead a date may be."""

from datetime import date

from msgspec import UNSET

from projections.sorted_set import SortedSet
from sequencer.errors import DocumentRefused
from sequencer.metrics import SERIES_LEFT, SERIES_VALID_UNTIL
from sequencer.processor.draft import Draft
from sequencer.series.periods import day_of, end_of_day
from storage_adapters.events.document_changes import Definition


def has_limits(definition: Definition) -> bool:
    limits = definition.maximum, definition.valid_until, definition.max_days_ahead
    return limits != (UNSET, UNSET, UNSET)


def require_within_limits(
    draft: Draft, key: str, definition: Definition, day: date, counter: int
) -> None:
    # This check comes first, so that a mistyped year is not blamed on `valid_until`.
    if isinstance(definition.max_days_ahead, int):
        ahead = (day - day_of(definition, None, draft.time_ms)).days
        if ahead > definition.max_days_ahead:
            raise DocumentRefused(
                f"{day} is {ahead:,} days ahead, and series {key!r} allows "
                f"{definition.max_days_ahead:,} (`max_days_ahead`); check the date"
            )
    if definition.maximum and counter > definition.maximum:
        raise DocumentRefused(
            f"series {key!r} has used its range, which ends at {definition.maximum}; define it "
            "with a higher `maximum`"
        )
    if definition.valid_until and day > definition.valid_until:
        raise DocumentRefused(
            f"series {key!r} is valid until {definition.valid_until}, so no number can be dated "
            f"{day}; define it with a later `valid_until`"
        )


def require_in_range(key: str, definition: Definition, imported: int) -> None:
    if definition.maximum and imported > definition.maximum:
        raise DocumentRefused(
            f"the range of series {key!r} ends at {definition.maximum}, below {imported}"
        )


def numbers_left(definition: Definition, last: int, reusable: SortedSet[int]) -> int | None:
    """How many numbers a period has left, or None without a maximum. A new period has `last` 0."""
    if not (maximum := definition.maximum):
        return None
    unused = max(0, maximum - (last or definition.first - 1))
    return unused + len(reusable) - len(list(reusable.at_least(maximum + 1)))


def show_limits(draft: Draft, key: str, definition: Definition, left: int | None) -> None:
    labels, until = (draft.settings.name, key), definition.valid_until
    SERIES_LEFT.set(labels, draft.workspace, left)
    SERIES_VALID_UNTIL.set(
        labels, draft.workspace, end_of_day(definition, until) if until else None
    )
