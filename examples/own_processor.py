"""The bare Sequencer under a command processor of your own, whose log is a SQL table.

Run it twice: the second run goes on where the first one stopped.
"""

import asyncio
import sqlite3
from collections.abc import Iterator
from contextlib import closing

from sequencer import EventNumbers, Sequencer


async def place_order(numbers: Sequencer, database: sqlite3.Connection, shop: str) -> int:
    while (offset := numbers.start("shop", shop)) is None:
        await numbers.wait_ready()
    try:
        order = await numbers.next("order")
        with database:  # The event is durable when this block ends.
            database.execute("INSERT INTO events VALUES (?, ?, ?)", (offset, shop, order))
    except BaseException:
        numbers.actualize()  # Replay finds out whether the event was written.
        raise
    numbers.flush()
    return order


async def main() -> None:
    with closing(sqlite3.connect("events.db")) as database:
        database.execute("CREATE TABLE IF NOT EXISTS events (n INTEGER PRIMARY KEY, shop, number)")

        def read_log(first: int) -> Iterator[EventNumbers]:
            rows = database.execute("SELECT * FROM events WHERE n >= ? ORDER BY n", (first,))
            for offset, shop, order in rows:
                yield EventNumbers(offset, "shop", shop, {"order": order})

        async with Sequencer({"shop": {"order": 1000}}, read_log, "sqlite:///store.db") as numbers:
            for shop in ("acme", "acme", "bolt"):
                print(shop, await place_order(numbers, database, shop))


if __name__ == "__main__":
    asyncio.run(main())
