"""Logging that never raises, so that it ends no background task and fails no finished call."""

import logging
import traceback
from contextlib import suppress
from typing import Any


class SafeLogger(logging.LoggerAdapter[logging.Logger]):
    """An application's log filter may raise, as when it looks for a web request and finds none."""

    def __init__(self, name: str) -> None:
        super().__init__(logging.getLogger(name))

    def log(self, level: int, msg: object, *args: object, **kwargs: Any) -> None:
        try:
            self.logger.log(level, msg, *args, **kwargs, stacklevel=2)
        except Exception:
            with suppress(Exception):  # `logging` reports a handler's error in this way.
                traceback.print_exc()


logger = SafeLogger("sequencer")
