"""`sequencer next`."""

from typing import Annotated

import typer

from projections.numbers import MAX_NUMBER
from sequencer.api.commands import send_operation
from sequencer.api.connection import Connection
from sequencer.cli.common import AsJson, IdempotencyKey, Invocation, load_app, with_common_options
from sequencer.cli.output import show
from sequencer.documents.queries import ReadDefinition
from sequencer.errors import InvalidInput, UnknownCommand, UnknownSeries
from sequencer.inputs import check_integer, check_text
from storage_adapters.loggers import logger


@with_common_options
async def next_number(
    invocation: Invocation,
    workspace: Annotated[str, typer.Argument(help="Who owns the sequence, such as a tenant.")],
    sequence: Annotated[str, typer.Argument(help="The sequence's name.")],
    application: Annotated[
        str | None,
        typer.Option(
            "--app",
            metavar="MODULE:APP",
            help="The App that declares the sequence. Without it, a new one starts at 1.",
        ),
    ] = None,
    kind: Annotated[
        str | None, typer.Option(help="The workspace's kind, if several declare the sequence.")
    ] = None,
    count: Annotated[
        int | None, typer.Option(help="Take this many at once, and print the first and the last.")
    ] = None,
    idempotency_key: IdempotencyKey = None,
    as_json: AsJson = False,
) -> None:
    """Take the next number of a sequence, and print it."""
    check_text("workspace", workspace)  # A wrong argument must not create a log.
    check_text("sequence name", sequence)
    if count is not None:
        check_integer("count", count, 1, MAX_NUMBER)
    async with invocation.connect(load_app(application)) as seq:
        if await _is_series(seq, workspace, sequence):
            logger.warning(
                "%r is also a series of %r, but `next` takes from a plain sequence, which counts "
                "separately; for a document number, run `sequencer documents issue`",
                sequence,
                workspace,
            )
        if count is None:
            number = await seq.next(workspace, sequence, kind=kind, idempotency_key=idempotency_key)
            taken = {"number": number}
        else:
            block = await seq.next_range(
                workspace, sequence, count, kind=kind, idempotency_key=idempotency_key
            )
            taken = {"first": block[0], "last": block[-1]}
    line = " ".join(map(str, taken.values()))
    show({"workspace": workspace, "sequence": sequence, **taken}, line, as_json)


async def _is_series(seq: Connection, tenant: str, name: str) -> bool:
    try:
        await send_operation(seq, tenant, ReadDefinition(name))
    except (UnknownSeries, InvalidInput, UnknownCommand):
        # A sequence's name may be too long for a series, and an older server lacks the query.
        return False
    return True
