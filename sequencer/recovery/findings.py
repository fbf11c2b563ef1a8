"""What a verify finds, and where each finding goes: the report, the log and the alert hook."""

import asyncio
import inspect
import logging
import pkgutil
from collections import Counter
from collections.abc import Callable
from typing import Any, Literal

from msgspec import Struct
from msgspec.structs import replace

from sequencer.errors import InvalidInput
from sequencer.processor.settings import Settings
from storage_adapters.loggers import logger

Severity = Literal["critical", "warning", "explained"]

_MAX_OPEN = 1000
_GAPS = {"missing_events", "cut_tail", "missing_wlog_offsets", "missing_numbers"}


class Finding(Struct, frozen=True, kw_only=True):
    """One stretch of damage that `verify` has found. `str()` makes a line of it."""

    #: "explained" is damage that a resume has acknowledged.
    severity: Severity
    kind: str
    partition: int
    workspace: str | None = None
    sequence: str | None = None
    #: Numbers of the sequence if there is one, and else PLog offsets.
    first: int
    last: int
    count: int
    message: str

    def __str__(self) -> str:
        span = str(self.first) if self.first == self.last else f"{self.first} to {self.last}"
        subject = f" {self.sequence!r} of {self.workspace!r}" if self.sequence else ""
        return (
            f"partition {self.partition}: {self.severity} {self.kind}{subject} {span} "
            f"({self.count:,}): {self.message}"
        )


class Verification(Struct, kw_only=True):
    """What `verify` has found."""

    #: How many events were read.
    events: int = 0
    #: How many findings there are of each severity, on all pages.
    critical: int = 0
    warning: int = 0
    explained: int = 0
    #: The page of findings that was asked for.
    findings: list[Finding] = []
    #: The partitions whose store could not be compared with the log.
    not_compared: list[int] = []

    @property
    def clean(self) -> bool:
        """True if there is no finding, or only explained ones."""
        return not (self.critical or self.warning)


def finding(
    severity: Severity, kind: str, partition: int, first: int, last: int, message: str, **more: Any
) -> Finding:
    more = {"first": first, "last": last, "count": last - first + 1} | more
    return Finding(severity=severity, kind=kind, partition=partition, message=message, **more)


def alert_hook_of(settings: Settings) -> Callable[[Finding], object] | None:
    hook = settings.alert_hook
    if isinstance(hook, str):
        try:
            hook = pkgutil.resolve_name(hook)
        except (ImportError, AttributeError, ValueError) as error:
            raise InvalidInput(f"the alert hook {hook!r} cannot be loaded: {error}") from None
        if not callable(hook):
            raise InvalidInput(f"the alert hook {settings.alert_hook!r} is not a function")
    return hook


class Findings:
    """Joins findings that continue one another, and keeps one page of them."""

    def __init__(self, settings: Settings, page: range) -> None:
        self.report = Verification()
        #: Unexplained gaps and critical findings, by partition.
        self.gaps: Counter[int] = Counter()
        self.critical: Counter[int] = Counter()
        self._hook = alert_hook_of(settings)
        self._timeout_seconds = settings.timeout_seconds
        self._page = page
        self._open: dict[object, Finding] = {}

    async def add(self, new: Finding) -> None:
        subject = (new.severity, new.kind, new.partition, new.workspace, new.sequence)
        old = self._open.get(subject)
        if old and old.last + 1 == new.first:
            self._open[subject] = replace(old, last=new.last, count=old.count + new.count)
            return
        # The oldest finding is published first, so that a cause comes before its effects.
        while subject in self._open or len(self._open) == _MAX_OPEN:
            await self._publish(self._open.pop(next(iter(self._open))))
        self._open[subject] = new

    async def settle(self) -> None:
        """Publish the findings that were kept open in case they went on."""
        settled, self._open = self._open, {}
        for each in settled.values():
            await self._publish(each)

    async def _publish(self, found: Finding) -> None:
        report = self.report
        if report.critical + report.warning + report.explained in self._page:
            report.findings.append(found)
        setattr(report, found.severity, getattr(report, found.severity) + 1)
        explained = found.severity == "explained"
        self.gaps[found.partition] += found.kind in _GAPS and not explained
        logger.log(
            logging.INFO if explained else logging.WARNING,
            "%s",
            found,
            extra={field: getattr(found, field) for field in found.__struct_fields__[:-1]},
        )
        if found.severity == "critical":
            self.critical[found.partition] += 1
            await self._alert(found)

    async def _alert(self, found: Finding) -> None:
        if self._hook is None:
            return
        try:
            async with asyncio.timeout(self._timeout_seconds):
                # The hook runs in a thread, since one that sends mail must not hold up commands.
                outcome = await asyncio.to_thread(self._hook, found)
                if inspect.isawaitable(outcome):
                    await outcome
        except Exception:
            logger.exception("the alert hook failed")
