"""Direct commands: those that run on the processor itself, and not in a partition's queue.

A reclaim queues commands of its own, so in the queue it would wait for itself. A read of the log
would hold up the commands behind it. A direct command leaves no receipt, and is safe to repeat.
"""

from typing import ClassVar, Self

import msgspec

from sequencer.app.built_in_payloads import read_payload
from sequencer.documents.reclaiming import reclaim
from sequencer.documents.results import Reclaimed
from sequencer.errors import InvalidInput
from sequencer.processor.command import Answer, Command
from sequencer.processor.operations import Operation
from sequencer.processor.processor import Processor


class Direct(Operation, frozen=True):
    """A subclass implements `result`, and is listed in `dispatch.DIRECT`."""

    @classmethod
    def decode(cls, command: Command) -> Self:
        """All fields are optional, and so is the payload. A command without any ignores it."""
        if command.expected_wlog_offset is not None:  # Only the queue could check it.
            raise InvalidInput(f"{command.name!r} takes no expected WLog offset")
        if cls.__struct_fields__ and command.payload != b"null":
            return read_payload(command, cls)
        return cls()

    async def answer(self, processor: Processor, workspace: str) -> Answer:
        return Answer(msgspec.json.encode(await self.result(processor, workspace)))

    async def result(self, processor: Processor, workspace: str) -> object:
        raise NotImplementedError


class Reclaim(Direct, frozen=True):
    """Ends the overdue reservations of the partition that the workspace belongs to."""

    name: ClassVar[str] = "sequencer.reclaim"

    async def result(self, processor: Processor, workspace: str) -> Reclaimed:
        return await reclaim(processor, processor.partition_of(workspace))
