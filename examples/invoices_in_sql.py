"""Gapless invoice numbers for invoices that live in the application's own SQL table.

The application saves an invoice and then commits its number. If it dies in between, `reclaim`
asks the resolver, and commits the number instead of giving it to another invoice.
"""

import sqlite3
import time
from contextlib import closing

import sequencer

app = sequencer.App()


def sql(statement: str, *values: object) -> list[tuple[int]]:
    with closing(sqlite3.connect("invoices.db")) as database, database:
        return database.execute(statement, values).fetchall()


def save_invoice(held: sequencer.Reservation) -> int:
    [(invoice_id,)] = sql(
        "INSERT INTO invoices (tenant, number, reservation) VALUES (?, ?, ?) RETURNING id",
        held.tenant,
        held.value,
        str(held.id),
    )
    return invoice_id


@app.resolver
def find_invoice(held: sequencer.Reservation) -> tuple[str, int] | None:
    rows = sql("SELECT id FROM invoices WHERE reservation = ?", str(held.id))
    return ("invoice", rows[0][0]) if rows else None


def main() -> None:
    sql(
        """CREATE TABLE IF NOT EXISTS invoices (
            id INTEGER PRIMARY KEY, tenant, number, reservation UNIQUE, UNIQUE (tenant, number))"""
    )
    with sequencer.connect_blocking("sqlite:///numbers.db", app=app) as seq:
        docs = seq.documents
        docs.define("acme", "invoice", format="INV-{0000}", gaps="strict_gapless")

        with docs.reservation("acme", "invoice") as held:
            print("saved", docs.commit("acme", held.id, object_ref=("invoice", save_invoice(held))))

        # Two requests that die: one before it has saved its invoice, and one after.
        docs.reserve("acme", "invoice", ttl=0.1)
        save_invoice(docs.reserve("acme", "invoice", ttl=0.1))
        time.sleep(0.2)

        print(docs.reclaim())
        print("next", docs.peek("acme", "invoice"))


if __name__ == "__main__":
    main()
