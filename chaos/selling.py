"""What the clients that save invoices do alike, whichever framework they use."""

import logging
import os
import sys
import time
from collections.abc import Callable
from itertools import count
from random import Random
from threading import Thread
from typing import Any

import msgspec

from chaos.client import workspaces_in
from chaos.journal import Line, Orders

SERIES = "invoice"
MAX_WORK_SECONDS = 0.01
ROLLBACK_SHARE = 0.1
# Shorter than a freeze, so that others try to settle the claims of open transactions.
_TTL_SECONDS = 0.2
_PAUSE_SECONDS = 0.05

#: One transaction. Returns the invoice's counter, if it committed.
Sell = Callable[[Line, Random], int | None]


def sequencer_settings(log: str, partitions: int, timeout_seconds: float) -> dict[str, Any]:
    return {
        "log": log,
        "partitions": partitions,
        "timeout_seconds": timeout_seconds,
        "reservation_ttl_seconds": _TTL_SECONDS,
        "series": {SERIES: {"format": "I-{0}"}},
    }


def _keep_selling(journal: int, orders: Orders, caller: int, sell: Sell) -> None:
    tenant = workspaces_in(caller % orders.partitions, orders.partitions)[0]
    for serial in count(orders.serials[caller]):
        line = Line("unknown", orders.client, caller, serial, tenant, SERIES, time.monotonic(), 0)
        # The call that a killed predecessor had under way may have saved its invoice.
        if not (orders.successor and serial == orders.serials[caller]):
            try:
                line.number = sell(line, Random(f"{orders.seed} {line.call}"))
                line.outcome = "acknowledged" if line.number else "refused"
            except Exception as error:
                line.error, line.message = type(error).__name__, str(error)[:300]
                time.sleep(_PAUSE_SECONDS)
        line.ended = time.monotonic()
        os.write(journal, msgspec.json.encode(line) + b"\n")


def main(open_shop: Callable[[Orders], Sell]) -> None:
    """A client process: `python -m MODULE DESCRIPTOR ORDERS`. It sells until it is killed."""
    logging.basicConfig(format="%(asctime)s %(message)s")
    journal, orders = int(sys.argv[1]), msgspec.json.decode(sys.argv[2], type=Orders)
    sell = open_shop(orders)
    callers = [
        Thread(target=_keep_selling, args=(journal, orders, caller, sell))
        for caller in range(len(orders.serials))
    ]
    for caller in callers:
        caller.start()
    for caller in callers:
        caller.join()
