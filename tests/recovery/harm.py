"""Fills a deployment, and damages its log or its store behind the library's back."""

import asyncio
import sqlite3
from contextlib import asynccontextmanager, closing

import psycopg
import pytest

import sequencer
from storage_adapters.ports import Access, Flush, Options
from storage_adapters.postgres.schema import id_of
from storage_adapters.urls import open_storage
from tests.storage_adapters.test_kafka import Operator
from tests.support import shop

on_sql = pytest.mark.parametrize(
    "deployment", ["sqlite", pytest.param("postgres", marks=pytest.mark.servers)], indirect=True
)


def admin_of(deployment, **settings):
    return sequencer.connect_admin(
        deployment.log, deployment.store, name=deployment.name, **settings
    )


@asynccontextmanager
async def storage_of(deployment, **options):
    options = Options(**{"name": deployment.name, "access": Access.WRITE} | options)
    async with open_storage(deployment.log, deployment.store, options) as opened:
        yield opened


async def tickets(deployment, count=1, workspace="acme", **settings):
    """Take `count` tickets, and return the last."""
    async with deployment.connect(**{"partitions": None} | settings) as seq:
        return max(await asyncio.gather(*(seq.next(workspace, "ticket") for _ in range(count))))


async def fill(deployment, count=10, **settings):
    return await tickets(deployment, count, **{"partitions": 1} | settings)


async def trade(deployment, workspaces=("acme",), **settings):
    """Use every kind of state. Returns each workspace's record ID and open reservation."""
    made = {}
    async with deployment.connect(app=shop.app, **settings) as seq:
        docs = seq.documents
        for each in workspaces:
            await seq.execute(each, "place_order", idempotency_key="cart")
            record = (await seq.execute(each, "insert", {"data": {"of": each}})).result
            await docs.define(each, "invoice", format="INV-{0000}")
            await docs.issue(each, "invoice", object_ref=("invoice", 1))
            released = await docs.reserve(each, "invoice")
            made[each] = (record, await docs.reserve(each, "invoice"))
            await docs.cancel(each, released.id, reason="draft deleted")
    return made


def on_events(deployment, action, where):
    """Run `DELETE FROM plog` or `UPDATE plog SET ...` on the events whose `{offset}` matches."""
    if deployment.backend == "sqlite":
        with closing(sqlite3.connect(deployment.log.removeprefix("sqlite:///"))) as file, file:
            changed = file.execute(f"{action} WHERE {where.format(offset='offset')}").rowcount
    else:
        with psycopg.connect(deployment.log) as server:
            mine = f"log = {id_of(deployment.name)} AND {where.format(offset='plog_offset')}"
            statement = f"{action.replace('plog ', 'sequencer.plog ', 1)} WHERE {mine}"
            changed = server.execute(statement).rowcount
    assert changed


def delete(deployment, first, last=2**62):
    on_events(deployment, "DELETE FROM plog ", f"{{offset}} BETWEEN {first} AND {last}")


def alter(deployment, offset, old, new):
    action = f"UPDATE plog SET event = replace(event, '{old}', '{new}')"
    on_events(deployment, action, f"{{offset}} = {offset}")


async def tamper(deployment, changes):
    async with storage_of(deployment) as (_, store):
        stored = await store.read(0, [])
        at = stored.checkpoint
        flush = Flush(base=at, to=at, changes=changes, generation=stored.generation, repair=True)
        await store.flush(0, flush)


async def lose_store(deployment):
    async with storage_of(deployment) as (log, store):
        for partition in range(log.partitions):
            await store.clear(partition)


async def lose_log(deployment):
    if deployment.backend == "kafka":
        operator = Operator(deployment.log, deployment.name)
        await operator.delete()
        await operator.view.close()
    else:
        delete(deployment, 1)


async def contents(deployment):
    async with storage_of(deployment) as (_, store):
        return {key: data async for page in store.scan(0) for key, data in page.values.items()}


async def findings(deployment, **options):
    async with admin_of(deployment) as admin:
        report = await admin.verify(**options)
    return [(f.severity, f.kind, f.first, f.last) for f in report.findings]


async def is_clean(deployment):
    """Clean, with the store really compared."""
    async with admin_of(deployment) as admin:
        report = await admin.verify()
    assert report.clean, report.findings
    return not report.not_compared
