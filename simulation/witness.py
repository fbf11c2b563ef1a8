"""A connection that holds every answer against the model, at the moment it is given."""

import asyncio
import json
from collections.abc import Sequence
from typing import Any

from sequencer import App, Connection
from sequencer.api.transports.embedded import EmbeddedTransport
from sequencer.app.app import registry_of
from sequencer.app.reads import LastValue, ReadRecord
from sequencer.errors import AlreadyHandled, IdempotencyConflict, RecordDeleted, WLogConflict
from sequencer.processor.command import Answer, Command
from sequencer.processor.operations import Operation
from sequencer.processor.processor import Processor
from simulation.history import Json, Subject, require
from simulation.loop import Process
from simulation.model import Model
from simulation.model_documents import summary
from simulation.world import World
from storage_adapters.errors import OutcomeUnknown

# The queue's deadline, that of an append begun just before it, and the ticks that notice both.
_MAX_TIMEOUTS_PER_CALL = 2.2


class Witness(Connection):
    def __init__(
        self, processor: Processor, app: App, world: World, models: Sequence[Model], owner: Process
    ) -> None:
        transport = _WatchedTransport(processor, app, world, models, owner)
        super().__init__(transport)
        self.processor = processor
        self.process = owner
        self.model_of = transport.model_of
        self.watch = transport.watch


class _WatchedTransport(EmbeddedTransport):
    def __init__(
        self, processor: Processor, app: App, world: World, models: Sequence[Model], owner: Process
    ) -> None:
        super().__init__(processor, registry_of(app))
        self.process = owner
        self._world = world
        self._models = models

    def model_of(self, workspace: str) -> Model:
        return self._models[self.processor.partition_of(workspace)]

    def send(self, command: Command, operation: Operation | None) -> Any:
        if isinstance(operation, LastValue | ReadRecord):
            return super().send(command, operation)  # The workload checks these itself.
        return self.watch(command, operation)

    async def watch(
        self, command: Command, operation: Operation | None = None, *, traced: bool = True
    ) -> Answer:
        world, model = self._world, self.model_of(command.workspace)
        world.tally["calls"] += 1
        trace = f"c{world.tally['calls']}"
        command.trace_id = trace if traced else None
        floor, started = model.acknowledged, world.loop.time()
        world.note(
            self.process.name, trace, command.workspace, command.name, command.payload, command.key
        )
        try:
            answer = await super().send(command, operation)
        except (OutcomeUnknown, asyncio.CancelledError) as error:
            if not world.loop.ended:
                self._note_end(trace, type(error).__name__)
            raise
        except Exception as error:
            self._note_end(trace, type(error).__name__)
            _check_refusal(model, command, trace, error)
            _check_conflict(model, command, error, floor)
            raise
        finally:
            waited = (
                world.loop.time() - started
            ) / self.processor.environment.settings.timeout_seconds
            in_time = waited <= _MAX_TIMEOUTS_PER_CALL or self.process.was_frozen
            in_time = in_time or command.name == "sequencer.reclaim"  # It makes many calls.
            require(in_time, "a caller waited past the deadline", trace, waited)
        self._note_end(trace, "acknowledged", answer.offsets, answer.result)
        if answer.offsets:
            self._check_receipt(model, command, trace, answer, floor)
        else:
            _check_refusal(model, command, trace, None)
            _check_look(model, command, json.loads(answer.result), floor)
        return answer

    def _note_end(self, trace: str, outcome: str, *details: object) -> None:
        self._world.tally[f"calls {outcome}"] += 1
        self._world.note(self.process.name, trace, outcome, *details)

    def _check_receipt(
        self, model: Model, command: Command, trace: str, answer: Answer, floor: int
    ) -> None:
        offset, result = answer.offsets[0], json.loads(answer.result)
        require(offset <= len(model.events), "told before it was durable", trace, answer)
        event = model.events[offset - 1]
        if event.get("trace_id") == command.trace_id:
            require(offset not in model.claimed, "a number is acknowledged twice", trace, event)
            model.claimed.add(offset)
            expected = command.expected_wlog_offset in (None, event["wlog_offset"] - 1)
            require(expected, "a command ran at an unexpected offset", command, event)
            taken = sum(last - first + 1 for first, last in event.get("numbers", {}).values())
            taken += sum(c["action"] in ("issue", "reserve") for c in event.get("documents", ()))
            if command.name not in ("documents.renew", "documents.abandon"):
                self._world.tally["numbers acknowledged"] += taken
        else:
            receipts = model.history.since(("key", command.workspace, command.key), floor)
            require(event in receipts, "a number is acknowledged twice", trace, answer, event)
            _check_refusal(model, command, trace, None)
            self._world.tally["calls answered from a receipt"] += 1
        told = (command.workspace, command.name, answer.offsets[1])
        logged = (event["workspace"], event["command"], event["wlog_offset"])
        require(told == logged and _reports(event, result), "the log says otherwise", answer, event)
        if command.name == "note":
            require("payload" not in event, "a withheld payload is logged", event)
        elif not command.name.startswith("documents."):
            require(
                json.loads(command.payload) == event["payload"], "a key is shared", command, event
            )
        model.acknowledged = max(model.acknowledged, offset)


def _reports(event: Json, result: Any) -> bool:
    """Whether a result is the logged one, and names the numbers that the event took."""
    if "result" in event and event["result"] != result:
        return False
    taken = event.get("numbers", {})
    documents = [change for change in event.get("documents", ()) if "counter" in change]
    match event["command"]:
        case "next":
            return list(taken.values()) == [[result, result]]
        case "sequencer.next_range":
            return list(taken.values()) == [[result["first"], result["last"]]]
        case "order":
            return bool(result == {"numbers": taken, "invoices": [d["value"] for d in documents]})
        case "documents.import_numbers":
            places = [[each["period"], each["counter"], each["value"]] for each in documents]
            return not documents or [place[:3] for place in result] == places
        case "documents.next_sequence":
            return bool(result == documents[0]["value"])
        case "documents.reserve_claimed" if "number" not in result:
            return not documents  # The event has only put the series' definition in force.
        case "documents.reserve_claimed":
            return summary(result["number"]) == summary(documents[0])
        case "documents.settle_claims":
            return all(each["reservation"] in result for each in documents)
        case "documents.abandon":
            return bool(result == (len(documents) == 2))
    return not documents or summary(result) == summary(documents[-1])


def _check_refusal(model: Model, command: Command, trace: str, error: Exception | None) -> None:
    """The call has no event, and the model sees to it that it never gets one."""
    require(trace not in model.by_trace, "a refused call used numbers", trace, error)
    model.refused.add(trace)
    if isinstance(error, AlreadyHandled):
        passed = command.origin and command.origin.position <= model.last_origin
        require(passed, "a new command is taken for a redelivery", command)
    # Callers name only reservations that were acknowledged.
    require("has no reservation" not in str(error), "a reservation is forgotten", command)
    if isinstance(error, IdempotencyConflict):
        used = model.history.now(("key", command.workspace, command.key))
        require(used, "an unused key is refused", command)


def _check_conflict(model: Model, command: Command, error: Exception, floor: int) -> None:
    if isinstance(error, WLogConflict):
        states = model.history.since(("numbers", command.workspace), floor)
        true = {(numbers or {}).get("wlog_offset", 0) for numbers in states}
        require(true - {command.expected_wlog_offset}, "the expected offset is refused", command)
    if isinstance(error, RecordDeleted):
        subject = ("deleted", command.workspace, json.loads(command.payload)["id"])
        require(model.history.now(subject), "an unused record ID is refused", command)


def _check_look(model: Model, command: Command, result: Any, floor: int) -> None:
    """An answer without an event is true of some moment since the call began."""
    payload, workspace = json.loads(command.payload), command.workspace
    subject: Subject
    match command.name.removeprefix("documents."):
        case "issue" | "find_by_object":
            subject = ("object", workspace, *payload["object_ref"])
        case "commit" | "cancel" | "renew":
            subject = ("reservation", workspace, payload["reservation_id"])
        case "reserve_claimed" if "number" in result:
            subject, result = ("reservation", workspace, payload["claim"]), result["number"]
        case "find" | "void":
            subject = ("found", workspace, payload["series"], payload["value"])
        case "numbers":
            for number in map(summary, result):
                true = model.history.since(("counter", workspace, *number[:3]), floor)
                require(number in true, "a read is out of date", command, number, true)
            return
        case name:
            takers = ("next", "sequencer.next_range", "order", "reserve", "next_sequence")
            require(name not in takers, "a number was told without an event", command, result)
            return
    true = model.history.since(subject, floor)
    require((result and summary(result)) in true, "a read is out of date", command, result, true)
