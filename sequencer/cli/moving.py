"""`sequencer copy`, `export` and `import`."""

import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from sequencer.cli.common import AsJson, Invocation, with_common_options
from sequencer.cli.output import say, show
from sequencer.recovery.copying import Copied
from storage_adapters.places.urls import names_archive

NewFile = Annotated[str, typer.Argument(help="A .gz name is compressed; - is standard output.")]
File = Annotated[
    str,
    typer.Argument(help="An export, compressed or not, or an archive's URL; - is standard input."),
]
Partitions = Annotated[
    int | None, typer.Option(help="Spread the workspaces over this many partitions.")
]


@with_common_options
async def copy(
    invocation: Invocation,
    to_log: Annotated[str, typer.Option(help="The new log.", metavar="URL")],
    to_store: Annotated[str | None, typer.Option(help="The new store.", metavar="URL")] = None,
    to_name: Annotated[str | None, typer.Option(help="The new name, if it changes.")] = None,
    partitions: Partitions = None,
    seal: Annotated[
        bool, typer.Option("--seal", help="Make the source refuse commands for good.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Move to another backend. Run it again to go on after an interruption."""
    async with invocation.admin() as admin:
        report = await admin.copy(
            to_log, to_store, to_name=to_name, partitions=partitions, seal=seal
        )
    _describe(report, as_json=as_json)
    if not as_json:
        say("the source is sealed" if report.sealed else "the source still issues: see --seal")


@with_common_options
async def export_log(invocation: Invocation, file: NewFile, as_json: AsJson = False) -> None:
    """Back up the log to a new file."""
    async with invocation.admin() as admin:
        events = await admin.export_log(sys.stdout.buffer if file == "-" else file)
    if file != "-":
        show({"events": events}, f"{events:,} events exported to {file}", as_json)


@with_common_options
async def import_log(
    invocation: Invocation, file: File, partitions: Partitions = None, as_json: AsJson = False
) -> None:
    """Create the log and the store from an export, or put back events from an archive."""
    with _as_regular_file(file) as path:
        async with invocation.admin() as admin:
            report = await admin.import_log(path, partitions=partitions)
    _describe(report, as_json=as_json)


@contextmanager
def _as_regular_file(name: str) -> Iterator[Path | str]:
    """An import reads its file more than once, which a pipe does not allow."""
    if names_archive(name) or (name != "-" and not Path(name).is_fifo()):
        yield name
        return
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "input")
        with sys.stdin.buffer if name == "-" else open(name, "rb") as pipe, path.open("wb") as file:
            shutil.copyfileobj(pipe, file)
        yield path


def _describe(report: Copied, *, as_json: bool) -> None:
    line = f"{report.written:,} events written; the target holds {report.events:,}, verified"
    show(report, line, as_json)
