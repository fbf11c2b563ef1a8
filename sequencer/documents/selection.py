"""The periods and dates that a list is cut down to."""

from datetime import date, datetime

from sequencer.inputs import check_identifier
from sequencer.series.periods import period_names
from storage_adapters.errors import InvalidInput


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
        """A year takes in its months, weeks and days, and a month its days."""
        if self._names is None:
            return True
        return any(f"{name}-".startswith(f"{each}-") for each in self._names)

    def has_day(self, day: date) -> bool:
        return self.since <= day <= self.until

    def has_all_days(self) -> bool:
        return (self.since, self.until) == (date.min, date.max)


EVERYTHING = Selection(None, None, None)
