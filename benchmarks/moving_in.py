"""Importing a file, against issuing as many numbers for the same tenants. On SQLite."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from datetime import date, timedelta
from functools import partial

import sequencer
from benchmarks.bench import Bench
from benchmarks.load import Sample, WrongNumbers

_CALLERS = 64
_SERIES = {"invoice": {"format": "INV-{000000}"}}


async def measure(bench: Bench) -> list[Sample]:
    """A list of counters has a row for each tenant, and a list of documents has one tenant."""
    rows = bench.scale.import_rows
    days = (date(2024, 1, 1) + timedelta(n * 700 // rows) for n in range(rows))
    counters = "tenant,series,last\n" + "".join(f"shop-{n},invoice,1\n" for n in range(rows))
    documents = "tenant,series,number,date,object\n" + "".join(
        f"shop-0,invoice,INV-{n + 1:06},{day:%d.%m.%Y},order:{n}\n" for n, day in enumerate(days)
    )
    samples = []
    for kind, text, tenants in (("counters", counters, rows), ("documents", documents, 1)):
        file = bench.folder / f"{kind}.csv"
        file.write_text(text)
        work: dict[str, Callable[[sequencer.Documents], Awaitable[object]]] = {
            "import": partial(sequencer.Documents.import_file, path=file),
            "issue": partial(_issue, count=rows, tenants=tenants),
        }
        for name, run in work.items():
            async with sequencer.connect(*bench.urls("sqlite"), series=_SERIES) as seq:
                start = time.perf_counter()
                await run(seq.documents)
                samples.append((f"{name}_{kind}", time.perf_counter() - start))
                following = await seq.documents.peek(f"shop-{tenants - 1}", "invoice")
                if following != f"INV-{rows // tenants + 1:06}":
                    raise WrongNumbers(f"after the {name} of {kind} comes {following}")
    return samples


async def _issue(docs: sequencer.Documents, count: int, tenants: int) -> None:
    async def caller(first: int) -> None:
        for n in range(first, count, _CALLERS):
            await docs.issue(f"shop-{n % tenants}", "invoice", object_ref=("order", n))

    await asyncio.gather(*map(caller, range(_CALLERS)))
