"""What a server says of itself, and what a client checks before its first command."""

from msgspec import Struct

from sequencer.app.registry import Registry
from sequencer.errors import InvalidInput
from sequencer.processor.processor import Processor

#: Each kind's sequences, with their first and last numbers.
Sequences = dict[str, dict[str, tuple[int, int]]]


class ServerDescription(Struct):
    name: str
    partitions: int
    #: The server's clock, which judges a command's `deadline_ms`.
    time_ms: int
    #: The remaining fields describe the server's App.
    commands: list[str]
    sequences: Sequences
    resolver: bool
    #: The commands with `log_payload=False`.
    payloads_withheld: list[str] = []

    def require_app(self, registry: Registry) -> None:
        """Raises `InvalidInput` if the caller's App has something that the server's App lacks.

        Only the server's App runs. Without the caller's resolver, for example, the server would
        release numbers that saved documents hold.
        """
        lacking = [f"the command {each!r}" for each in registry.handlers.keys() - self.commands]
        for name in _withheld(registry):
            if name not in self.payloads_withheld:
                lacking.append(f"`log_payload=False` for {name!r}")
        for kind, sequences in _sequences(registry).items():
            if not sequences.items() <= self.sequences.get(kind, {}).items():
                lacking.append(f"the same sequences for the kind {kind!r}")
        if registry.resolver and not self.resolver:
            lacking.append("a resolver")
        if lacking:
            raise InvalidInput(
                f"the server's App lacks {', '.join(sorted(lacking))}; give it yours with "
                "`sequencer serve MODULE:APP`"
            )


def describe_server(processor: Processor, registry: Registry) -> ServerDescription:
    return ServerDescription(
        processor.environment.settings.name,
        processor.log.partitions,
        int(processor.environment.clock() * 1000),
        sorted(registry.handlers),
        _sequences(registry),
        registry.resolver is not None,
        _withheld(registry),
    )


def _withheld(registry: Registry) -> list[str]:
    return sorted(filter(registry.withholds_payload, registry.handlers))


def _sequences(registry: Registry) -> Sequences:
    return {
        kind: {name: (allowed.start, allowed.stop - 1) for name, allowed in ranges.items()}
        for kind, ranges in registry.kinds.ranges.items()
    }
