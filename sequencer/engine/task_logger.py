"""The logger for background tasks, which nothing may end."""

import logging
import traceback
from contextlib import suppress
from typing import Any


class _TaskLogger(logging.LoggerAdapter[logging.Logger]):
    """An application's log filter may raise, as when it looks for a web request and finds none."""

    def log(self, level: int, msg: object, *args: object, **kwargs: Any) -> None:
        try:
            self.logger.log(level, msg, *args, **kwargs, stacklevel=2)
        except Exception:
            with suppress(Exception):  # As `logging` reports a handler's error.
                traceback.print_exc()


logger = _TaskLogger(logging.getLogger("sequencer"))
