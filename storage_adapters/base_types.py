"""Makes a subclass of a built-in type, such as Django's SafeString, as good as its base.

msgspec takes only the exact types. Also, while freezegun is active, the names `date` and `datetime`
stand for its own subclasses in every module, so even our own code makes such values. A struct that
is decoded takes its `date` and `datetime` from here, in case its module is imported at such a time.
"""

import datetime as dt
from collections.abc import Callable
from decimal import Decimal
from typing import TYPE_CHECKING, Any, TypeVar

T = TypeVar("T")

# freezegun replaces the attributes of modules, but not what a dict holds.
_REAL: dict[str, Any] = {
    kind.__name__: kind for kind in dt.datetime.__mro__ if kind.__module__ == "datetime"
}

if TYPE_CHECKING:
    from datetime import date as date
    from datetime import datetime as datetime
else:

    def __getattr__(name):
        if name not in _REAL:
            raise AttributeError(name)
        return _REAL[name]


def _date(day: dt.date) -> object:
    return _REAL["date"](day.year, day.month, day.day)


def _time(at: dt.time | dt.datetime) -> dt.time:
    return dt.time(at.hour, at.minute, at.second, at.microsecond, at.tzinfo, fold=at.fold)


# The base's own methods are called, since an enum, for one, overrides `__str__`.
_COPIES: dict[type, Callable[[Any], Any]] = {
    bool: bool,
    str: str.__str__,
    int: int.__int__,
    float: float.__float__,
    bytes: bytes.__bytes__,
    Decimal: Decimal,
    _REAL["date"]: _date,
    _REAL["datetime"]: lambda at: _REAL["datetime"].combine(_date(at), _time(at)),
    dt.time: _time,
    dt.timedelta: dt.timedelta.__pos__,
}


def as_base(value: T) -> T:
    """The same text, number or time, of the exact built-in type. Any other value as it is."""
    if type(value) not in _COPIES:
        for kind in type(value).__mro__:
            if kind in _COPIES:
                copy: T = _COPIES[kind](value)
                return copy
    return value


def encode_as_base(value: object) -> object:
    """An `enc_hook` for msgspec."""
    if (base := as_base(value)) is value:
        raise TypeError(f"Encoding objects of type {type(value).__name__} is unsupported")
    return base
