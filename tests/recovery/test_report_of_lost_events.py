"""`documents report` fails if lost events could have held numbers that it does not show."""

import asyncio

import pytest

from tests.recovery import harm


async def issue(deployment):
    """Events 1 to 3 are the invoices', 4 to 6 the credit notes', and 7 is a ticket."""
    async with deployment.connect() as seq:
        for series in ("invoice", "credit"):
            await seq.documents.define("acme", series, format=series + "-{000}")
            for _ in range(2):
                await seq.documents.issue("acme", series)
        await seq.next("acme", "ticket")


@pytest.mark.parametrize("lost", [(1, 6), (1, 3), (6, 6), (4, 7), (1, 7)], ids=str)
@pytest.mark.parametrize("chosen", [[], ["acme"]], ids=["all", "one tenant"])
def test_lost_events_fail_the_report_even_without_a_gap(embedded, cli, lost, chosen):
    asyncio.run(issue(embedded))
    command = ("documents", "report", *chosen, "--log", embedded.log, "--name", embedded.name)
    cli(*command)
    harm.delete(embedded, *lost)
    result = cli(*command, exits=1)
    assert "sequencer verify" in result.stderr and "nothing to list" not in result.stdout
