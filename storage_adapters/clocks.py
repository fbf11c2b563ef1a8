"""The clock for waits and deadlines.

An application's tests may freeze `time.monotonic` along with the date, as freezegun does. A
deadline on that clock would never come, and a timer that was set on it would not fire afterwards.
"""

import sys
import time
from collections.abc import Callable
from functools import partial

#: Seconds since some moment. freezegun replaces neither `clock_gettime` nor what a partial holds.
monotonic: Callable[[], float]
if sys.platform == "win32":
    monotonic = partial(time.monotonic)
else:
    monotonic = partial(time.clock_gettime, time.CLOCK_MONOTONIC)
