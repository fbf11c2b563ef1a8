"""What a stage consists of, and how it is played: load, one fault after another, the audit."""

import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from itertools import cycle, islice
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory
from typing import ClassVar, NamedTuple

from chaos.audit import Audit, Stored, audit
from chaos.failure import Failure
from chaos.journal import Line, Orders
from chaos.load import ClientProcess, Load

_MAX_CALM_SECONDS = 0.3
_OUTPUT_CHARACTERS = 3000


class Strike(NamedTuple):
    at: float
    #: Where the time to resume starts.
    clock_start: float


class Fault(NamedTuple):
    name: str
    #: `Strike.clock_start` in words.
    timed_from: str
    #: Does the harm, and fails unless it took. What is left to mend is mended once work resumes.
    strike: Callable[[Load], AbstractContextManager[Strike]]
    #: How often it comes, compared with the others of its stage.
    weight: int = 1


class Stage(ABC):
    """The constructor starts the servers, and leaves their removal to `stack`."""

    name: ClassVar[str]
    default_numbers: ClassVar[int]
    default_faults: ClassVar[int]
    client_module: ClassVar[str] = "chaos.client"
    partitions: ClassVar[int] = 2
    clients: ClassVar[int] = 3
    callers_per_client: ClassVar[int] = 200
    expected_errors: ClassVar[tuple[str, ...]] = ("Busy", "OutcomeUnknown")
    #: Shorter than most outages, so that callers meet those errors.
    timeout_seconds: ClassVar[float] = 1.0
    shared_writer: ClassVar[bool] = False

    log: str
    store: str | None = None
    archive: str | None = None
    #: The setup in words.
    description: str
    faults: list[Fault]

    def __init__(self, stack: ExitStack, random: Random) -> None:
        self.random = random

    @abstractmethod
    def read_log(self) -> Iterator[Stored]:
        """Every event that counts, read without the product."""

    def audit(self, lines: Sequence[Line]) -> Audit:
        """Called once every client has been killed."""
        return audit(self.read_log(), lines)

    def outputs(self) -> dict[str, str]:
        """What the product's processes other than the clients have to say."""
        return {}

    def writer_killed(self) -> Fault:
        @contextmanager
        def strike(load: Load) -> Iterator[Strike]:
            victim = self.random.choice(load.clients)
            at = load.busy_moment()
            victim.kill()
            dead = time.monotonic()
            victim.start()
            yield Strike(at, dead)

        return Fault("writer killed", "its death; includes its successor's start", strike)


class Result(NamedTuple):
    stage: Stage
    #: For each kind of fault, each time to resume in seconds.
    resumes: dict[str, list[float]]
    #: How often each error reached a caller.
    errors: Counter[str]
    audit: Audit
    seconds: float


def schedule(faults: Sequence[Fault], total: int, random: Random) -> list[Fault]:
    """Each kind once, and then by weight up to `total`, in a random order."""
    turns = range(max(fault.weight for fault in faults))
    weighted = [fault for turn in turns for fault in faults if turn < fault.weight]
    chosen = list(islice(cycle(weighted), max(total, len(faults))))
    random.shuffle(chosen)
    return chosen


def play(
    kind: type[Stage],
    *,
    seed: int,
    numbers: int,
    faults: int,
    patience_seconds: float,
    tell: Callable[[str], None],
) -> Result:
    started = time.monotonic()
    random = Random(f"{seed} {kind.name}")
    with ExitStack() as stack:
        stage = kind(stack, random)
        load = _start_load(stack, stage, seed, patience_seconds)
        stack.enter_context(_with_outputs(stage, load))
        resumes: dict[str, list[float]] = {fault.name: [] for fault in stage.faults}
        planned = schedule(stage.faults, faults, random)
        for number, fault in enumerate(planned, 1):
            _reach(load, numbers * number // (len(planned) + 1))
            time.sleep(random.uniform(0, _MAX_CALM_SECONDS))
            resumes[fault.name].append(seconds := _inflict(fault, load))
            tell(
                f"{kind.name} {number}/{len(planned)} at {time.monotonic() - started:.0f} s: "
                f"{fault.name}, resumed in {seconds:.2f} s; {load.acknowledged:,} numbers"
            )
        _reach(load, numbers)
        for client in load.clients:
            client.kill()
        load.collect()
        found = stage.audit(load.lines)
    errors = Counter(line.error for line in load.lines if line.error)
    return Result(stage, resumes, errors, found, time.monotonic() - started)


def _start_load(stack: ExitStack, stage: Stage, seed: int, patience_seconds: float) -> Load:
    directory = Path(stack.enter_context(TemporaryDirectory(prefix="chaos-")))
    clients = []
    for number in range(stage.clients):
        serials = [0] * stage.callers_per_client
        orders = Orders(
            stage.log,
            stage.partitions,
            seed,
            number,
            serials,
            successor=False,
            store=stage.store,
            archive=stage.archive,
            timeout_seconds=stage.timeout_seconds,
            shared_writer=stage.shared_writer,
        )
        clients.append(client := ClientProcess(directory, orders, stage.client_module))
        stack.callback(client.kill)
        client.start()
    return Load(clients, stage.partitions, stage.expected_errors, patience_seconds)


@contextmanager
def _with_outputs(stage: Stage, load: Load) -> Iterator[None]:
    """A failure carries the ends of the logs, because their files are about to go."""
    try:
        yield
    except Failure as failure:
        outputs = {c.log.stem: c.log.read_text(errors="replace") for c in load.clients}
        ends = (
            f"\n--- {name}\n{text[-_OUTPUT_CHARACTERS:].rstrip()}"
            for name, text in (outputs | stage.outputs()).items()
        )
        raise Failure(f"{failure}{''.join(ends)}") from None


def _reach(load: Load, numbers: int) -> None:
    load.busy_moment()
    while load.acknowledged < numbers:
        load.busy_moment()


def _inflict(fault: Fault, load: Load) -> float:
    try:
        with fault.strike(load) as strike:
            resumed = load.wait_until_served(strike.clock_start)
        since = load.lines[load.count_before(strike.at) :]
        if not any(line.began < strike.at < line.ended for line in since):
            raise Failure("no call was under way when it struck")
        load.busy_moment()
    except Failure as failure:
        raise Failure(f"{fault.name}: {failure}") from None
    return resumed - strike.clock_start
