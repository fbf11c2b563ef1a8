"""The App of the test workers: the example, and commands that misbehave."""

import asyncio
import os
from pathlib import Path

from aiokafka.cluster import ClusterMetadata

import sequencer
from examples.worker_app import app
from sequencer.engine.actualizer import Actualizer


class OutOfStock(sequencer.SequencerError):
    code = "out_of_stock"


ERRORS = {
    "busy": sequencer.Busy("not the partition"),
    "storage": sequencer.Unavailable("not the store"),
    "own": OutOfStock("no A1 left"),
    "long": ValueError("\ud800" * 2_000_000),
    "exit": SystemExit(3),
}


async def wait_for_file(path):
    while not Path(path).exists():
        await asyncio.sleep(0.01)


@app.command("raise")
async def raise_error(tx, payload):
    await tx.next("ticket")
    raise ERRORS[payload]


@app.command("gated")
async def gated(tx, path):
    Path(f"{path}.reached").touch()
    await wait_for_file(path)
    return await tx.next("ticket")


def alert(finding):
    print(f"alert: {finding.kind} in partition {finding.partition}", flush=True)


if gate := os.environ.get("REPLAY_GATE"):
    apply = Actualizer._apply

    async def apply_after_gate(self, page, *, ask_store):
        """Holds a replay after its first page."""
        if ask_store:
            Path(f"{gate}.reached").touch()
            await wait_for_file(gate)
        await apply(self, page, ask_store=ask_store)

    Actualizer._apply = apply_after_gate


if lag_gate := os.environ.get("METADATA_GATE"):
    update = ClusterMetadata.update_metadata

    def update_from_a_lagging_broker(self, metadata):
        if not Path(lag_gate).exists():
            metadata.topics = []
        update(self, metadata)

    ClusterMetadata.update_metadata = update_from_a_lagging_broker
