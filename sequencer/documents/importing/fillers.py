"""Tells the totals, headings and footers of a report from its rows of data.

A row that is passed over by mistake could leave its number to be issued again. So a row that may
hold a number is never a filler, and fails as a bad line instead.
"""

import re
from collections.abc import Iterable

from sequencer.documents.importing.layout import NAMES

_TOTAL = re.compile(
    r"(?:(?:grand|sub)[ -]?)?(?:totals?|totale|totaal|sum|summe|gesamt|gesamtsumme|合計|합계)"
    r"(?: for .+| ?\(.*\))? ?:?",
    re.IGNORECASE,
)
_DELIMITER = re.compile(r"[;\t|]|,\S")
_WORDS_OF_A_FOOTER = 3


class Fillers:
    """Is shown each row of a file, in their order."""

    def __init__(self, columns: Iterable[str]) -> None:
        self._columns = [name for name in columns if name not in ("object", "status")]
        self._after_total = False
        self._sum = 0

    def includes(self, cells: list[str], named: dict[str, str]) -> bool:
        first = next(filter(None, cells))
        own = {name: named[name] for name in self._columns}
        if _TOTAL.fullmatch(first) and self._is_total(first, own):
            self._after_total = True
            return True
        if (last := own.get("last", "")).isdecimal() and len(last) < 25:
            self._sum += int(last)
        alone = cells.count("") == len(cells) - 1
        if alone and cells[0] and self._may_be_unsplit(first):
            return False
        if not any(own.values()):
            return True
        return self._after_total and alone and len(first.split()) >= _WORDS_OF_A_FOOTER

    def _may_be_unsplit(self, cell: str) -> bool:
        """A row with another delimiter than the header's has all of its cells in the first."""
        if _DELIMITER.search(cell):
            return True
        return not self._after_total and "," in cell and any(map(str.isdigit, cell))

    def _is_total(self, label: str, own: dict[str, str]) -> bool:
        """The label could also be the name of a customer or a tenant."""
        if label in (cell for name, cell in own.items() if name not in NAMES):
            return True
        names = [own[name] for name in NAMES if name in own]
        if "date" in own:
            return not own["date"] and (not own["number"] or not all(names))
        if not all(names):
            return True
        return len(names) < len(NAMES) and self._sum > 0 and own["last"] == str(self._sum)
