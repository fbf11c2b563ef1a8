"""Reads the time of day, and the zone, that may follow a date."""

import re
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from typing import NamedTuple

from sequencer.errors import InvalidInput

_TIME = re.compile(
    r"(?:[T,\s]+|\s+at\s+)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,]\d+)?)?"
    r"(?:\s*(?P<half>[AP])\.?M\.?)?\s*(?P<zone>[A-Z+-].*)?$",
    re.IGNORECASE,
)
_OFFSET = re.compile(
    r"Z|UTC|GMT|(?:UTC|GMT)? ?(?P<sign>[+-])(?P<hours>[01]?\d)(?::?(?P<minutes>[0-5]\d))?(?: UTC)?",
    re.IGNORECASE,
)


class Clock(NamedTuple):
    since_midnight: timedelta
    zone: tzinfo

    def on(self, day: str) -> str:
        """This time on an ISO day, in ISO 8601."""
        midnight = datetime.combine(date.fromisoformat(day), time.min, self.zone)
        return (midnight + self.since_midnight).isoformat()


def split_time(text: str, usual_zone: tzinfo | None) -> tuple[str, Clock | None]:
    """The text of the day, and the time. A time in no known zone cannot change the day: None."""
    if not (match := _TIME.search(text)):
        return text, None
    day = text[: match.start()]
    zone = _zone(match["zone"], text) if match["zone"] else usual_zone
    if zone is None:
        return day, None
    hour, minute, second = (int(match[name] or 0) for name in ("hour", "minute", "second"))
    if hour > (12 if match["half"] else 24) or minute > 59 or second > 60:
        raise InvalidInput(f"{text!r} has no valid time of day")
    if match["half"]:
        hour = hour % 12 + (12 if match["half"] in "Pp" else 0)
    return day, Clock(timedelta(hours=hour, minutes=minute, seconds=min(second, 59)), zone)


def _zone(name: str, text: str) -> tzinfo:
    if not (match := _OFFSET.fullmatch(name)):
        # IST, for one, is the time of India, of Ireland and of Israel.
        raise InvalidInput(
            f"the zone of {text!r} is unclear; write an offset such as +05:30, or remove it and "
            "pass --timezone (timezone=)"
        )
    if not match["sign"]:
        return UTC
    offset = timedelta(hours=int(match["hours"]), minutes=int(match["minutes"] or 0))
    return timezone(-offset if match["sign"] == "-" else offset)
