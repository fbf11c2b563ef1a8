"""Every value that each subject has had, by PLog offset."""

from collections import defaultdict
from typing import Any

from simulation.loop import Violation

Json = dict[str, Any]
Subject = tuple[Any, ...]


def require(condition: object, promise: str, *evidence: object) -> None:
    if not condition:
        raise Violation(f"{promise}: {', '.join(map(repr, evidence))}")


class History:
    def __init__(self) -> None:
        self._values: defaultdict[Subject, list[tuple[int, Any]]] = defaultdict(list)

    def set(self, subject: Subject, offset: int, value: Any) -> None:
        self._values[subject].append((offset, value))

    def now(self, subject: Subject) -> Any:
        values = self._values.get(subject)
        return values[-1][1] if values else None

    def at(self, subject: Subject, offset: int) -> Any:
        for since, value in reversed(self._values.get(subject, ())):
            if since <= offset:
                return value
        return None

    def since(self, subject: Subject, offset: int) -> list[Any]:
        """What a read may return if it began when `offset` had been acknowledged."""
        later = [value for since, value in self._values.get(subject, ()) if since > offset]
        return [self.at(subject, offset), *later]

    def latest(self, kind: str) -> dict[Subject, Any]:
        return {key[1:]: values[-1][1] for key, values in self._values.items() if key[0] == kind}
