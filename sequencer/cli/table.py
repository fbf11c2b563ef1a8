"""Lays rows out in columns, a batch at a time, so that a table of any length can be streamed."""

from collections.abc import Iterator, Sequence

from rich.cells import cell_len

_GAP = "  "
_INDENT = "    "
# Free text goes last, where its length pads no other column.
_FREE_TEXT = ("detail", "payload")


class Table:
    """No cell is ever cut. A row wider than `screen_width` goes on, between cells, in a new line.

    A column appears once it has a value, and only ever widens. The headings are printed again
    when a later batch changes the layout.
    """

    def __init__(self, headings: Sequence[str], screen_width: int | None) -> None:
        self._headings = headings
        self._screen_width = screen_width
        self._order = sorted(range(len(headings)), key=lambda n: headings[n] in _FREE_TEXT)
        self._widths = [0] * len(headings)
        self._heading_lines = ""

    def lines(self, rows: Sequence[Sequence[str]]) -> Iterator[str]:
        """The text of each row, after that of the headings if they are new."""
        for n, column in enumerate(zip(*rows, strict=True)):
            if widest := max(map(_width, column)):
                self._widths[n] = max(self._widths[n], widest, len(self._headings[n]))
        layout = self._columns_per_line()
        if (headings := self._text(self._headings, layout)) != self._heading_lines:
            self._heading_lines = headings
            yield headings
        for row in rows:
            yield self._text(row, layout)

    def _columns_per_line(self) -> list[list[int]]:
        layout: list[list[int]] = [[]]
        used = 0
        for n in self._order:
            if width := self._widths[n]:
                if self._screen_width and layout[-1] and used + width > self._screen_width:
                    layout.append([])
                    used = len(_INDENT)
                layout[-1].append(n)
                used += width + len(_GAP)
        return layout

    def _text(self, row: Sequence[str], layout: list[list[int]]) -> str:
        lines = (
            _GAP.join([row[n] + " " * (self._widths[n] - _width(row[n])) for n in columns]).rstrip()
            for columns in layout
        )
        return f"\n{_INDENT}".join(lines).rstrip()


def _width(text: str) -> int:
    return len(text) if text.isascii() else cell_len(text)
