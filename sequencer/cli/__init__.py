"""The `sequencer` command."""

from collections.abc import Iterable, Mapping
from typing import Annotated

import typer

from sequencer import __version__
from sequencer.cli import (
    archiving,
    demo,
    documents,
    inspecting,
    log_queries,
    mending,
    moving,
    numbers,
    projectors,
    serve,
    worker,
)
from sequencer.cli.common import CommandGroup, Invocation, command_group, with_common_options
from sequencer.cli.output import say


class _InSections(CommandGroup):
    def sections(self) -> Mapping[str, Iterable[str]]:
        return {
            "Everyday commands": ("next", "documents", "status", "verify", "log", "demo"),
            "Long-running processes": ("serve", "worker", "projectors"),
            "Backups and moves": ("archive", "export", "import", "copy"),
            "Repairs": ("rebuild", "replay", "resume", "skip"),
        }


app = command_group("Numbers that never repeat.", completion=True)


@app.callback(cls=_InSections, invoke_without_command=True)
@with_common_options
def _before_any_command(
    invocation: Invocation,
    show_version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    if show_version:
        say(__version__)
        raise typer.Exit


app.command("demo")(demo.demo)
app.command("next")(numbers.next_number)
app.command("serve")(serve.serve)
app.command("worker")(worker.worker)
app.command("status")(inspecting.status)
app.command("verify")(inspecting.verify)
app.command("replay")(mending.replay)
app.command("rebuild")(mending.rebuild)
app.command("resume")(mending.resume)
app.command("skip")(mending.skip)
app.command("archive")(archiving.archive)
app.command("copy")(moving.copy)
app.command("export")(moving.export_log)
app.command("import")(moving.import_log)
app.add_typer(documents.app, name="documents")
app.add_typer(log_queries.app, name="log")
app.add_typer(projectors.app, name="projectors")


def main() -> None:
    app(prog_name="sequencer")
