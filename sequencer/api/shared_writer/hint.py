"""Suggests the shared writer to a process that spends most of its time waiting for turns."""

from math import inf
from typing import ClassVar

from storage_adapters.loggers import logger

_WINDOW_SECONDS = 10.0


class TurnWaits:
    """The waits of one connection."""

    #: A process logs the hint once, however many connections it has.
    hinted: ClassVar[bool] = False

    def __init__(self) -> None:
        self._window_began = inf
        self._last_ended = -inf
        self._waited_seconds = 0.0

    def note(self, began: float, ended: float) -> None:
        # Several partitions can wait at the same time, which must count only once.
        began = max(began, self._last_ended)
        self._last_ended = ended
        self._window_began = min(self._window_began, began)
        self._waited_seconds += ended - began
        if (seconds := ended - self._window_began) < _WINDOW_SECONDS:
            return
        share = self._waited_seconds / seconds
        self._window_began, self._waited_seconds = inf, 0.0
        if share > 0.5 and not TurnWaits.hinted:
            TurnWaits.hinted = True
            logger.warning(
                "this process has spent %.0f%% of the last %.0f s waiting for its turn at the log; "
                "with shared_writer=True, the processes of a machine share their writes instead",
                100 * share,
                seconds,
            )
