"""The rows of a list of counters."""

import re

from msgspec import Struct

from sequencer.documents.importing.table import Cells, Table, tenant_and_series
from sequencer.errors import InvalidInput

# Zero decimals and spaced thousands mean one thing everywhere. "1.234" and "1,234" do not.
_COUNTER = re.compile(r"([0-9]{1,25}|[0-9]{1,3}(?:[\s'\u2019][0-9]{3}){1,6})(?:[.,]00?)?")


class CounterRow(Struct, frozen=True, gc=False):
    line: int
    tenant: str
    series: str
    last: int
    period: str | None


def read_counters(table: Table) -> list[CounterRow]:
    return table.rows(_row)


def _row(line: int, cells: Cells) -> CounterRow:
    tenant, series = tenant_and_series(cells)
    last = cells.get("last", "")
    if not (counter := _COUNTER.fullmatch(last)):
        raise InvalidInput(f"`last` is {last[:40]!r}; write the counter alone, in plain digits")
    digits = "".join(filter(str.isdigit, counter[1]))
    return CounterRow(line, tenant, series, int(digits), cells.get("period") or None)
