"""Revenue per tenant: a read model in the application's own database.

`python examples/revenue.py acme 1250` sells something, and brings the read model up to date. A
service leaves that to `sequencer projectors run examples.revenue --log sqlite:///shop.db`.
"""

import sys
from dataclasses import dataclass

from sqlalchemy import BigInteger, String, create_engine, delete
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column

import sequencer
from sequencer.sqlalchemy import projector, projectors_table

app = sequencer.App()
engine = create_engine("sqlite:///reports.db")


@dataclass
class Sale:
    cents: int


@app.command("sell", payload=Sale)
async def sell(tx: sequencer.Transaction, sale: Sale) -> int:
    return await tx.next("sale")


class Base(DeclarativeBase):
    pass


class Revenue(Base):
    __tablename__ = "revenue"
    tenant: Mapped[str] = mapped_column(String(255), primary_key=True)
    cents: Mapped[int] = mapped_column(BigInteger)


projectors_table(Base.metadata)
Base.metadata.create_all(engine)  # A real application leaves this to Alembic.


@projector("revenue", engine, commands=["sell"])
def revenue(batch: sequencer.Batch, session: Session) -> None:
    for event in batch.events:
        row = session.get(Revenue, event.workspace) or Revenue(tenant=event.workspace, cents=0)
        row.cents += event.payload["cents"]
        session.add(row)


@revenue.on_reset
def clear(session: Session) -> None:
    session.execute(delete(Revenue))


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit("usage: python revenue.py TENANT CENTS")
    tenant, cents = sys.argv[1:]
    with sequencer.connect_blocking("sqlite:///shop.db", app=app) as seq:
        receipt = seq.execute(tenant, "sell", Sale(int(cents)))
        revenue.catch_up(seq)  # Beside a runner: revenue.wait_for(tenant, receipt)
    with Session(engine) as session:
        print(
            f"sale {receipt.result}: {tenant} has earned {session.get_one(Revenue, tenant).cents}"
        )
    engine.dispose()
