"""How a run fails, and the bounded wait that ends in it."""

import time
from collections.abc import Callable


class Failure(Exception):
    """A promise was broken, or the run could not put it to the test."""


def wait_for(what: str, done: Callable[[], bool], seconds: float, *, every: float = 0.02) -> None:
    deadline = time.monotonic() + seconds
    while not done():
        if time.monotonic() > deadline:
            raise Failure(f"waited {seconds:g} s in vain for {what}")
        time.sleep(every)
