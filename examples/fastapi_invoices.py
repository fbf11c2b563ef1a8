"""Gapless invoice numbers inside the transactions of an `AsyncSession`.

uvicorn examples.fastapi_invoices:api
curl -X POST '127.0.0.1:8000/orgs/acme/invoices?total=120'
"""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from fastapi import FastAPI, HTTPException
from sqlalchemy import String, UniqueConstraint
from sqlalchemy.ext.asyncio import async_sessionmaker, create_async_engine
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from sequencer.sqlalchemy import Numbers, claims_table


class Base(DeclarativeBase):
    pass


class Invoice(Base):
    __tablename__ = "invoice"
    __table_args__ = (UniqueConstraint("org", "number"),)
    id: Mapped[int] = mapped_column(primary_key=True)
    org: Mapped[str] = mapped_column(String(255))
    number: Mapped[str] = mapped_column(String(255))
    total: Mapped[int]


claims_table(Base.metadata)
engine = create_async_engine("sqlite+aiosqlite:///shop.db")
sessions = async_sessionmaker(engine)
numbers = Numbers("sqlite:///numbers.db", series={"invoice": {"format": "INV-{0000}"}})


@asynccontextmanager
async def lifespan(api: FastAPI) -> AsyncIterator[None]:
    async with engine.begin() as connection:
        await connection.run_sync(Base.metadata.create_all)
    yield
    await engine.dispose()


api = FastAPI(lifespan=lifespan)


@api.post("/orgs/{org}/invoices", status_code=201)
async def create_invoice(org: str, total: int) -> dict[str, str]:
    async with sessions.begin() as session:
        number = await numbers.issue_async(session, org, "invoice")
        session.add(Invoice(org=org, number=number.value, total=total))
        if total <= 0:  # Checked late, to show that the rollback gives the number back.
            raise HTTPException(422, "the total must be above 0")
    return {"number": number.value}
