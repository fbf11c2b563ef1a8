"""CSV files, with the columns and the cells of the command line's."""

import csv
import io
import re
from codecs import BOM_UTF8
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterable, Sequence

from msgspec import Struct
from msgspec.structs import astuple

from sequencer.cells import as_text, document_cell, spreadsheet_text
from sequencer.server.pages.visit import Visit
from sequencer.server.responses import Response

#: Does one turn's work and returns its rows, or None at the end.
NextRows = Callable[[], Awaitable[Sequence[Struct] | None]]


async def csv_file(visit: Visit, title: str, kind: type[Struct], next_rows: NextRows) -> Response:
    """An error in the first rows gives an error page. A later error makes the download fail."""

    async def next_chunk(*, patient: bool) -> bytes | None:
        async with visit.context.pace.turn(patient=patient):
            rows = await next_rows()
            return None if rows is None else _lines(map(astuple, rows))

    async def chunks(chunk: bytes | None) -> AsyncGenerator[bytes, None]:
        # Without the byte order mark, Excel guesses the encoding.
        yield BOM_UTF8 + _lines([kind.__struct_fields__])
        while chunk is not None:
            yield chunk
            chunk = await next_chunk(patient=True)

    parts = [visit.query.get(field) for field in ("tenant", "series", "period")]
    name = re.sub(r"[^A-Za-z0-9_]+", "-", "-".join([title, *filter(None, parts)]))[:100].rstrip("-")
    return Response(
        chunks(await next_chunk(patient=False)),
        b"text/csv; charset=utf-8",
        headers=[(b"content-disposition", f'attachment; filename="{name}.csv"'.encode())],
    )


def _lines(rows: Iterable[Sequence[object]]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows(
        [spreadsheet_text(as_text(document_cell(value))) for value in row] for row in rows
    )
    return text.getvalue().encode()
