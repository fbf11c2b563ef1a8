"""The `sequencer` command."""

from importlib.metadata import version
from typing import Annotated

import typer

from sequencer.cli import demo, documents, numbers
from sequencer.cli.common import Invocation, command_group, with_common_options
from sequencer.cli.output import say

app = command_group("Numbers that never repeat.")


@app.callback(invoke_without_command=True)
@with_common_options
def _before_any_command(
    invocation: Invocation,
    show_version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    if show_version:
        say(version("plog-sequencer"))
        raise typer.Exit


app.command("demo")(demo.demo)
app.command("next")(numbers.next_number)
app.add_typer(documents.app, name="documents")


def main() -> None:
    app(prog_name="sequencer")
