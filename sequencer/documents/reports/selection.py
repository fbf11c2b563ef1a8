"""The periods and dates that a list or a report is limited to."""

import re
from collections.abc import Iterable
from datetime import date, datetime

from sequencer.errors import InvalidInput
from sequencer.inputs import check_identifier
from sequencer.series.periods import period_names


class Selection:
    def __init__(self, period: str | int | None, since: date | None, until: date | None) -> None:
        for what, day in (("since", since), ("until", until)):
            if not isinstance(day, date | None) or isinstance(day, datetime):
                raise InvalidInput(f"`{what}` must be a date, not {type(day).__name__}")
        self.since, self.until = since or date.min, until or date.max
        if self.since > self.until:
            raise InvalidInput(f"the dates end on {until}, before they start on {since}")
        self._names = None if period is None else period_names(check_identifier("period", period))

    def has_period(self, name: str | None) -> bool:
        """Whether a period is selected. A year includes its months, weeks and days, and so on."""
        return self._names is None or _lies_in(str(name), self._names)

    def could_have_period(self, name: str) -> bool:
        """Whether any period of this kind could be selected. A month never selects a year."""
        return self._names is None or _lies_in(_kind_of(name), map(_kind_of, self._names))

    def has_day(self, day: date) -> bool:
        return self.since <= day <= self.until

    def has_all_days(self) -> bool:
        return (self.since, self.until) == (date.min, date.max)


def _lies_in(name: str, periods: Iterable[str]) -> bool:
    return any(f"{name}-".startswith(f"{each}-") for each in periods)


def _kind_of(period: str) -> str:
    return re.sub(r"\d", "0", period)


EVERYTHING = Selection(None, None, None)
