"""What an event can record about document numbers. Each `action` is a line of the audit."""

import re
from typing import Literal

from msgspec import UNSET, Raw, Struct, UnsetType
from msgspec.structs import force_setattr

from storage_adapters.base_types import date

NULL = Raw(b"null")

Reset = Literal["never", "yearly", "fiscal_yearly", "monthly", "weekly", "daily"]
Gaps = Literal["strict_gapless", "monotonic_gaps_allowed"]
UniqueWithin = Literal["series", "period"]
#: Who defined a series: a call for this tenant, the settings for all tenants, or `next_sequence`.
Source = Literal["tenant", "settings", "simple"]
#: An object's type and ID.
ObjectRef = tuple[str, str]

_FORMAT_1_TEXT = re.compile(r"(?:[A-Za-z0-9_./:#-]|\{(?:YYYY|YY|MM|DD|FY|FY_LONG|FY_SHORT|0+)\})*")
#: The fields of a definition that event format 1 lacks, and what each means if it is left out.
_FORMAT_2_DEFAULTS = {
    "fiscal_year_start_day": 1,
    "unique_within": "series",
    "maximum": None,
    "valid_until": None,
    "max_days_ahead": None,
}


class Definition(Struct, frozen=True, forbid_unknown_fields=True, cache_hash=True):
    """The rules of a series.

    Readers of format 1 refuse unknown fields. So a later field that has its default is UNSET, which
    keeps it out of the event.
    """

    format: str
    reset: Reset = "never"
    gaps: Gaps = "strict_gapless"
    #: None stands for the deployment's zone, which is filled in before the definition is logged.
    timezone: str | None = None
    fiscal_year_start_month: int | None = None
    first: int = 1
    max_length: int = 200
    chronological: bool = False
    fiscal_year_start_day: int | UnsetType | None = UNSET
    unique_within: UniqueWithin | UnsetType | None = UNSET
    maximum: int | UnsetType | None = UNSET
    valid_until: date | UnsetType | None = UNSET
    max_days_ahead: int | UnsetType | None = UNSET

    def __post_init__(self) -> None:
        for name, default in _FORMAT_2_DEFAULTS.items():
            if getattr(self, name) in (None, default):
                force_setattr(self, name, UNSET)

    def needed_format(self) -> int:
        later_field = any(getattr(self, name) is not UNSET for name in _FORMAT_2_DEFAULTS)
        later_text = self.reset == "weekly" or not _FORMAT_1_TEXT.fullmatch(self.format)
        return 2 if later_field or later_text else 1


class _Change(Struct, frozen=True, tag_field="action", omit_defaults=True, gc=False):
    series: str

    def needed_format(self) -> int:
        """The first event format whose readers fold this change as we do."""
        return 1


class Define(_Change, frozen=True, tag="define"):
    definition: Definition
    source: Source

    def needed_format(self) -> int:
        return self.definition.needed_format()


class Import(_Change, frozen=True, tag="import"):
    """The counters up to `last` were used elsewhere."""

    period: str
    last: int
    #: A day on which they may have been used.
    day: date
    reason: str


class Close(_Change, frozen=True, tag="close"):
    period: str


class NumberChange(_Change, frozen=True):
    """All there is to know about one number after the change."""

    period: str
    counter: int
    value: str
    #: The document's date in the series' zone.
    day: date
    issued_ms: int
    reservation: str | None = None
    expires_ms: int | None = None
    #: Whether the application has a resolver, which must be asked before the number is released.
    resolvable: bool = False
    object_ref: ObjectRef | None = None
    payload: Raw = NULL
    reason: str | None = None
    #: Whether the number, now released, is to be issued again.
    reusable: bool = False
    #: The ID of the table in the application's database whose claim ends the reservation.
    claims_table: str | None = None
    #: Whether the value is unique only within its period.
    per_period: bool = False
    #: Readers of format 1 would drop these two times, so they are set only where format 2 is used.
    committed_ms: int | None = None
    cancelled_ms: int | None = None

    def needed_format(self) -> int:
        # A reader of format 1 would release a claimed number without asking its claims table, and
        # would index a value that repeats as if it were unique.
        return 2 if self.claims_table or self.per_period else 1


class Issue(NumberChange, frozen=True, tag="issue"):
    pass


class Reserve(NumberChange, frozen=True, tag="reserve"):
    pass


class Commit(NumberChange, frozen=True, tag="commit"):
    pass


class Cancel(NumberChange, frozen=True, tag="cancel"):
    pass


class Reclaim(NumberChange, frozen=True, tag="reclaim"):
    pass


class ImportNumber(NumberChange, frozen=True, tag="import_number"):
    """A document that was numbered elsewhere. Its counter may lie anywhere in the period."""

    def needed_format(self) -> int:
        return 2


class Void(NumberChange, frozen=True, tag="void"):
    """`object_ref` is the object that had the number."""

    #: The period's latest committed day without this number. A fold cannot search for that day.
    latest_committed_day: date = date.min

    def needed_format(self) -> int:
        return 2


#: The changes after which a document holds the number.
COMMITTED = (Issue, Commit, ImportNumber)
AnyNumberChange = Issue | Reserve | Commit | Cancel | Reclaim | ImportNumber | Void
DocumentChange = Define | Import | Close | AnyNumberChange
