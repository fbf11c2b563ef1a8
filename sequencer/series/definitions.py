"""Checks a series' definition as a whole, and logs each refusal."""

import zoneinfo
from calendar import monthrange
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date
from functools import cache, lru_cache

from msgspec import UNSET
from msgspec.structs import replace

from projections.numbers import MAX_NUMBER
from sequencer.errors import DocumentRefused, InvalidInput, InvalidSeries
from sequencer.inputs import check_integer, check_text, unknown
from sequencer.series.characters import composed, require_visible
from sequencer.series.formats import check_format, render_example
from sequencer.series.periods import YEARS
from storage_adapters.events.document_changes import Definition
from storage_adapters.loggers import logger

MAX_VALUE_LENGTH = 255
_MAX_DAYS_AHEAD = 36_500


def check_series_key(series: object) -> str:
    return check_text("series key", series, longest=120)


def check_zone(zone: str) -> None:
    if zone != "UTC" and zone not in _zones():
        raise InvalidInput(unknown("IANA time zone", zone, _zones()).partition("; known")[0])


@cache
def _zones() -> set[str]:
    # "localtime" is left out, since it means another zone on each machine.
    return zoneinfo.available_timezones() - {"localtime"}


@contextmanager
def logging_refusal(series: str) -> Iterator[None]:
    try:
        yield
    except (DocumentRefused, InvalidInput) as error:
        message = f"series {series!r} is refused: {error}"
        logger.warning("%s", message, extra={"refusal": InvalidSeries.code})
        raise InvalidSeries(message) from None


@lru_cache(1024)
def checked(series: str, definition: Definition, default_zone: str) -> Definition:
    """The definition as it is logged, with its zone spelt out and its format composed."""
    with logging_refusal(series):
        check_text("format", definition.format, longest=120, shortest=3)
        definition = replace(definition, format=composed(definition.format))
        check_integer("first value", definition.first, 1, MAX_NUMBER)
        check_integer("maximum length", definition.max_length, 1, MAX_VALUE_LENGTH)
        if definition.fiscal_year_start_month is not None:
            check_integer("fiscal year's start month", definition.fiscal_year_start_month, 1, 12)
        if definition.fiscal_year_start_day is not UNSET:
            # The day must exist in every year, so it is checked against one that is no leap year.
            _, days = monthrange(2025, definition.fiscal_year_start_month or 1)
            check_integer("fiscal year's start day", definition.fiscal_year_start_day, 1, days)
        _check_limits(definition)
        zone = default_zone if definition.timezone is None else definition.timezone
        check_zone(zone)
        check_format(definition)
        length = len(render_example(definition, date(YEARS[-1], 6, 1), definition.first))
        if length > definition.max_length:
            raise InvalidSeries(
                f"its first number has {length} characters; the maximum is {definition.max_length}"
            )
    return replace(definition, timezone=zone)


def _check_limits(definition: Definition) -> None:
    if definition.maximum is not UNSET:
        check_integer("maximum", definition.maximum, definition.first, MAX_NUMBER)
    if definition.max_days_ahead is not UNSET:
        check_integer("limit on days ahead", definition.max_days_ahead, 0, _MAX_DAYS_AHEAD)
    if definition.valid_until and definition.valid_until.year not in YEARS:
        raise InvalidSeries(f"`valid_until` must lie in the years {YEARS[0]} to {YEARS[-1]}")


def simple_definition(
    series: str, prefix: str | None, pad_width: int | None, include_year: bool | None
) -> Definition:
    """The definition behind `next_sequence`."""
    prefix = series if prefix is None else prefix
    with logging_refusal(series):
        require_visible(prefix, "the prefix (by default the series' name)")
        width = 6 if pad_width is None else check_integer("pad width", pad_width, 1, 19)
    parts = [prefix, "" if include_year is False else "{YYYY}", "{" + "0" * width + "}"]
    return Definition("-".join(filter(None, parts)))
