"""Which days share a counter, and what such a period is called."""

import re
from bisect import bisect_left
from contextlib import suppress
from datetime import date, datetime, time, timedelta
from functools import lru_cache
from typing import get_args
from zoneinfo import ZoneInfo

from sequencer.errors import InvalidInput
from sequencer.times import from_ms
from storage_adapters.base_types import as_base
from storage_adapters.events.document_changes import Definition, Reset

YEARS = range(1900, 3000)
_EXAMPLES = {
    "yearly": "2026",
    "fiscal_yearly": "FY2026",
    "monthly": "2026-03",
    "weekly": "2026-W14",
    "daily": "2026-03-31",
}
_NAME = re.compile(r"all|FY\d{4}|\d{4}-W\d\d|\d{4}(-\d\d){0,2}", re.ASCII)
_CALENDAR = re.compile(r"(\d{4})(?:[-/.](\d\d?))?(?:[-/.](\d\d?))?", re.ASCII)
_WEEK = re.compile(r"(\d{4})[-/. ]?W(\d\d?)", re.ASCII | re.IGNORECASE)
_FISCAL = re.compile(r"(?:FY ?)?(\d{4})(?:[-/](\d\d|\d{4}))?", re.ASCII | re.IGNORECASE)


def at_as_text(at: object) -> str | None:
    if at is None:
        return None
    if not isinstance(at, date):
        raise InvalidInput(f"`at` must be an aware datetime or a date, not {type(at).__name__}")
    return at.isoformat()


def parse_at(text: str) -> date:
    """A date, or an aware datetime, from ISO 8601."""
    try:
        at = date.fromisoformat(text) if len(text) <= 10 else datetime.fromisoformat(text[:64])
    except ValueError:
        raise InvalidInput(
            f"`at` is {text[:64]!r}; write a date such as 2026-03-31, or a time with its offset "
            "such as 2026-03-31T09:00+01:00"
        ) from None
    if isinstance(at, datetime) and at.utcoffset() is None:
        raise InvalidInput("`at` is a naive datetime; give it a time zone, or pass a date")
    if at.year not in YEARS:
        raise InvalidInput(f"`at` must lie in the years {YEARS[0]} to {YEARS[-1]}")
    return at


def day_of(definition: Definition, at: str | None, now_ms: int) -> date:
    """The document's date in the series' zone."""
    return _day_in(definition.timezone or "UTC", now_ms if at is None else at)


@lru_cache(256)  # The commands of a group share one time, so the cache usually has the day.
def _day_in(zone: str, at: str | int) -> date:
    moment = from_ms(at) if isinstance(at, int) else parse_at(at)
    if isinstance(moment, datetime):
        moment = moment.astimezone(ZoneInfo(zone)).date()
    return as_base(moment)


def end_of_day(definition: Definition, day: date) -> float:
    """When the day is over in the series' zone, in seconds since 1970."""
    zone = ZoneInfo(definition.timezone or "UTC")
    return datetime.combine(day + timedelta(1), time.min, zone).timestamp()


def fiscal_start(definition: Definition) -> tuple[int, int]:
    """The month and the day on which a fiscal year starts."""
    return definition.fiscal_year_start_month or 1, definition.fiscal_year_start_day or 1


def fiscal_year(definition: Definition, day: date) -> int:
    """The year in which the day's fiscal year starts."""
    return day.year - ((day.month, day.day) < fiscal_start(definition))


def period_of(definition: Definition, day: date) -> str:
    match definition.reset:
        case "never":
            return "all"
        case "fiscal_yearly":
            return f"FY{fiscal_year(definition, day)}"
        case "weekly":
            return _week_of(day)
        case reset:
            return day.isoformat()[: len(_EXAMPLES[reset])]


def _week_of(day: date) -> str:
    year, week, _ = day.isocalendar()
    return f"{year:04d}-W{week:02d}"


def calendar_periods(day: date) -> list[str]:
    """The periods that hold this day under any definition, widest first."""
    text = day.isoformat()
    return ["all", text[:4], text[:7], _week_of(day), text]


def periods_around(day: date) -> list[str]:
    """The name of every period that can hold this day, under any reset."""
    return [*calendar_periods(day), f"FY{day.year - 1}", f"FY{day.year}"]


def periods_between(start: date, end: date) -> list[str]:
    """The name of every period that can hold one of these days, under any reset."""
    days = (start + timedelta(n) for n in range((end - start).days + 1))
    return list(dict.fromkeys(name for day in days for name in periods_around(day)))


def months_and_days(start: date, end: date) -> list[str]:
    """The whole months from `start` to `end`, and the days that are left over."""
    parted = {f"{day:%Y-%m}" for day in (start - timedelta(1), end + timedelta(1))}
    days = (str(start + timedelta(n)) for n in range((end - start).days + 1))
    return list(dict.fromkeys(day if day[:7] in parted else day[:7] for day in days))


@lru_cache(1024)
def days_of(definition: Definition, name: str) -> tuple[date, date]:
    """The first and the last day of one of the definition's periods."""
    if name == "all":
        return as_base(date.min), as_base(date.max)
    start = earliest_start(name)
    if definition.reset == "fiscal_yearly":
        start = date(start.year, *fiscal_start(definition))
    length = bisect_left(
        range(367), True, key=lambda days: period_of(definition, start + timedelta(days)) != name
    )
    return as_base(start), as_base(start + timedelta(length - 1))


def earliest_start(name: str) -> date:
    """The first day that a period of this name holds under any definition."""
    if name == "all":
        return date.min
    if "W" in name:
        return date.fromisocalendar(int(name[:4]), int(name[-2:]), 1)
    return date(*[*map(int, name.removeprefix("FY").split("-")), 1, 1][:3])


def has_period(definition: Definition, name: str) -> bool:
    """Whether the definition's reset has a period of this name."""
    if name.startswith("FY"):
        return definition.reset == "fiscal_yearly"
    return period_of(definition, earliest_start(name)) == name


def is_period_name(text: str) -> bool:
    """Whether `period_of` gives such a name under some reset."""
    return bool(_NAME.fullmatch(text))


def first_day(definition: Definition, period: str) -> date:
    """The day on which a period starts, given its name as people write it."""
    reset, period = definition.reset, period.strip()
    if reset == "never":
        if period.lower() == "all":
            return as_base(date.min)
        raise InvalidInput(f"the series never resets, so it has no period {period!r}; leave it out")
    with suppress(ValueError):
        if (day := _parse(definition, period)) and day.year in YEARS:
            return as_base(day)
    raise InvalidInput(
        f"{period!r} is no period of a {reset} series; write it like {_EXAMPLES[reset]}"
    )


def period_names(period: str) -> set[str]:
    """The names that a period, as people write it, has under the resets that know it."""
    names = set()
    for definition in (Definition("", reset) for reset in get_args(Reset)):
        with suppress(InvalidInput):
            names.add(period_of(definition, first_day(definition, period)))
    if not names:
        raise InvalidInput(
            f"{period!r} is no period; write it like {', '.join(_EXAMPLES.values())}"
        )
    return names


def _parse(definition: Definition, period: str) -> date | None:
    if definition.reset == "fiscal_yearly":
        match = _FISCAL.fullmatch(period)
        if match and str(int(match[1]) + 1).endswith(match[2] or ""):
            return date(int(match[1]), *fiscal_start(definition))
    elif definition.reset == "weekly":
        if match := _WEEK.fullmatch(period):
            return date.fromisocalendar(int(match[1]), int(match[2]), 1)
    elif match := _CALENDAR.fullmatch(period):
        parts = [int(part) for part in match.groups() if part]
        if len(parts) == _EXAMPLES[definition.reset].count("-") + 1:
            return date(*[*parts, 1, 1][:3])
    return None
