"""Works out which of a file's columns is which."""

import re
import shlex
from collections.abc import Mapping
from dataclasses import dataclass, field

from sequencer.errors import InvalidInput
from sequencer.inputs import check_text, close_match, unknown
from sequencer.series.characters import composed
from storage_adapters.loggers import logger

NAMES = ("tenant", "series")
COUNTERS = (*NAMES, "last")
DOCUMENTS = (*NAMES, "number", "date")
#: The columns that a kind of list needs, and those that it may have.
_KINDS = {COUNTERS: ("period",), DOCUMENTS: ("object", "status")}
_LIKELY_HEADERS = {
    "number": re.compile(r"(?:invoice|document)?[ _]?(?:number|num|no\.?|#)"),
    "date": re.compile(r"(?:invoice|document|issue|transaction)?[ _]?date(?: issued)?"),
}
_MAX_HEADERS_SHOWN = 60

#: The columns that a kind of list needs.
Kind = tuple[str, ...]


def plain(header: str) -> str:
    """A header without the differences in case and spacing that people do not notice."""
    return " ".join(composed(header).lower().split())


def column_option(column: str, header: str) -> str:
    return f"--column {column}={shlex.quote(header[:80]) if header else ''}"


@dataclass(frozen=True)
class Layout:
    """What the caller says about a file."""

    #: The values that stand in for the columns `tenant` and `series`.
    names: Mapping[str, str] = field(default_factory=dict)
    #: The file's own header for a column. An empty header says that the file has no such column.
    columns: Mapping[str, str] = field(default_factory=dict)
    sheet: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.columns, Mapping):
            raise InvalidInput('`columns` maps columns to headers, such as {"number": "No."}')
        known = {column for kind, optional in _KINDS.items() for column in (*kind, *optional)}
        for column, header in self.columns.items():
            if column not in known:
                raise InvalidInput(unknown("column", column, known))
            if header != "":
                check_text(f"header for {column}", header)
        if not self.kinds():
            raise InvalidInput(
                "last and period are columns of a list of counters, and number, date, object and "
                "status of a list of past documents; name those of one kind"
            )
        if self.sheet is not None:
            check_text("sheet", self.sheet)

    def kinds(self) -> list[Kind]:
        """The kinds of list that have all of the columns that the caller has named."""
        named = {column for column, header in self.columns.items() if header}
        return [kind for kind, optional in _KINDS.items() if named <= {*kind, *optional}]

    def header_of(self, column: str) -> str:
        # A column "status" can mean anything, so it counts only if the caller names it.
        return plain(self.columns.get(column, "" if column == "status" else column))

    def missing(self, kind: Kind, headers: list[str]) -> list[str]:
        needed = [column for column in kind if column not in self.names]
        needed += [name for name, header in self.columns.items() if header and name not in needed]
        present = set(map(plain, headers)) - {""}
        return [column for column in needed if self.header_of(column) not in present]

    def places(self, where: str, kind: Kind, headers: list[str]) -> dict[str, int]:
        """The index of each column that the file has."""
        found, places = list(map(plain, headers)), {}
        for column in (*kind, *_KINDS[kind]):
            if (header := self.header_of(column)) and header in found:
                if found.count(header) > 1:
                    raise InvalidInput(f"{where}: the column {header!r} stands twice")
                places[column] = found.index(header)
        return places

    def explain_missing(self, headers: list[str], kinds: list[Kind]) -> str:
        """What the line that is most like a header lacks, and the options that would mend it."""
        lacking = {kind: self.missing(kind, headers) for kind in kinds}
        text = "has no header line with the columns: " + ", or ".join(
            ", ".join(repr(self.columns[n]) if self.columns.get(n) else n for n in columns)
            + (" (for counters)" if kind == COUNTERS else " (for past documents)")
            for kind, columns in lacking.items()
        )
        if not (headers := [header for header in headers if header]):
            return text
        shown = ", ".join(repr(header[:40]) for header in headers[:_MAX_HEADERS_SHOWN])
        more = ", and more" if len(headers) > _MAX_HEADERS_SHOWN else ""
        options = ", or ".join(
            " ".join(self._option_for(column, headers) for column in columns)
            for columns in lacking.values()
        )
        return (
            f"{text}.\nIts headers are {shown}{more}.\n"
            f"Pass {options} (in Python: tenant=, series=, columns=)"
        )

    def _option_for(self, column: str, headers: list[str]) -> str:
        if column in NAMES and not self.columns.get(column):
            return f"--{column} NAME"
        guess = close_match(self.columns.get(column) or column, headers[:1000], cutoff=0.8)
        if likely := _LIKELY_HEADERS.get(column):
            guess = next((h for h in headers if likely.fullmatch(plain(h).lstrip("*"))), guess)
        return column_option(column, guess or "HEADER")

    def check_others(
        self, where: str, kind: Kind, places: dict[str, int], others: dict[str, list[str]]
    ) -> None:
        """Refuse or warn if a column that is ignored may be an optional one.

        Overlooking it would put old counters into the current period, or give an old order a second
        number. `others` has the first cells of each ignored column, by its header.
        """
        optional = _KINDS[kind][0]
        if others and optional not in places and optional not in self.columns:
            for header, cells in others.items():
                if _resembles(optional, header, cells):
                    raise InvalidInput(
                        f"{where}: unknown column {header[:80]!r}; did you mean {optional!r}? Pass "
                        f"{column_option(optional, header)} if so, and "
                        f"{column_option(optional, '')} if not (columns=)"
                    )
            fate = "goes to the current period" if kind == COUNTERS else "is bound to no object"
            logger.warning("%s: ignoring %r; each row %s", where, list(others)[:10], fate)
        status = next((header for header in others if "status" in header.lower()), None)
        if status and kind == DOCUMENTS and "status" not in self.columns:
            option = column_option("status", status)
            logger.warning("%s: no row comes in as void, unless you pass %r", where, option)


def _resembles(column: str, header: str, cells: list[str]) -> bool:
    """Whether a header is a misspelling or a variant of the column's name, and no other word."""
    word = re.match("[a-z]*", re.sub("(?<=[a-z])(?=[A-Z])", " ", header[:80]).lower())
    if column == "object" and plain(header) in ("ref", "obj"):
        return any(":" in cell for cell in cells)
    return bool(word and close_match(column, [word[0]], cutoff=0.82))
