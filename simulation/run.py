"""Runs one seed."""

import logging
import random
from collections import Counter
from dataclasses import dataclass
from hashlib import sha256
from traceback import format_exception
from typing import Any

from simulation.cluster import Cluster
from simulation.loop import Violation
from simulation.own_processor import OwnProcessor
from simulation.world import Fault, World


@dataclass
class Outcome:
    seed: int
    violation: str | None
    fired: Counter[Fault]
    tally: Counter[str]
    trace: list[tuple[Any, ...]]

    def lines(self) -> list[str]:
        return [f"{at:11.6f} {' '.join(map(str, what))}" for at, *what in self.trace]

    def digest(self) -> str:
        return sha256(repr(self.trace).encode()).hexdigest()[:16]


def run_seed(seed: int) -> Outcome:
    world = World(seed)
    outcome = Outcome(seed, None, world.fired, world.tally, world.trace)
    disabled, state = logging.root.manager.disable, random.getstate()
    logging.disable()
    random.seed(seed)  # `PLog.turn` draws its pause from here.
    try:
        world.loop.drive(_simulate(world))
    except Violation as violation:
        outcome.violation = str(violation)
    except Exception as error:
        outcome.violation = f"an unexpected error: {''.join(format_exception(error))}"
    finally:
        logging.disable(disabled)
        random.setstate(state)
    return outcome


async def _simulate(world: World) -> None:
    [kind] = world.random.choices(("a conditional log", "Kafka", "an own log"), (9, 9, 2))
    world.tally[f"seeds on {kind}"] += 1
    world.note("on", kind, {fault.value: rate for fault, rate in world.rates.items()})
    if kind == "an own log":
        await OwnProcessor(world).run()
    else:
        await Cluster(world, on_kafka=kind == "Kafka").run()
