"""The `sequencer` command."""

from typing import Annotated, Any

import typer
from typer.core import TyperGroup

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
from sequencer.cli.common import Invocation, command_group, with_common_options
from sequencer.cli.output import say

_SECTIONS = {
    "Everyday commands": ("next", "documents", "status", "verify", "log", "demo"),
    "Long-running processes": ("serve", "worker", "projectors"),
    "Backups and moves": ("archive", "export", "import", "copy"),
    "Repairs": ("rebuild", "replay", "resume", "skip"),
}


class _InSections(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        for title, names in _SECTIONS.items():
            rows = [(name, self.commands[name].get_short_help_str(1000)) for name in names]
            with formatter.section(title):
                formatter.write_dl(rows)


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
