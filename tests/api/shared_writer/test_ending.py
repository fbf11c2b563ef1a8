"""A writer that is killed, frozen or idle, or whose log has gone."""

import asyncio
import os
import shutil
import signal
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import psycopg
import pytest

import sequencer
from sequencer.api.shared_writer import keeper
from tests.api.shared_writer.waiting import wait_until


@pytest.fixture(autouse=True)
def watch_closely(monkeypatch):
    for wire in ("blocking.wire", "transports.http.async_wire"):
        monkeypatch.setattr(f"sequencer.api.{wire}.WATCH_SECONDS", 0.05)


def test_callers_see_no_error_repeat_or_hole_when_it_is_killed_or_frozen(writers, connect):
    seq, told, last = connect(handler_timeout_seconds=0.1, timeout_seconds=20), [], []

    def take():
        while not last:
            told.append(seq.next("acme", "ticket"))

    def wait_for_numbers():
        wanted = len(told) + 100
        wait_until(lambda: len(told) > wanted or any(caller.done() for caller in callers))

    with ThreadPoolExecutor(4) as threads:
        callers = [threads.submit(take) for _ in range(4)]
        try:
            for harm in (signal.SIGKILL, signal.SIGSTOP, signal.SIGTERM):
                wait_for_numbers()
                [writer] = writers.serving
                os.kill(writer, harm)
                wait_until(lambda writer=writer: not writers.is_running(writer))
            wait_for_numbers()
        finally:
            last.append(True)
    assert [caller.exception() for caller in callers] == [None] * 4
    assert sorted(told) == list(range(1, len(told) + 1))
    assert writers.output.count("has started") == 4


async def test_async_callers_get_another_writer_for_a_frozen_one(writers, url, monkeypatch):
    monkeypatch.setattr(keeper, "_FROZEN_SECONDS", 0.5)
    async with sequencer.connect(url, shared_writer=True, handler_timeout_seconds=0.1) as seq:
        [writer] = writers.serving
        os.kill(writer, signal.SIGSTOP)
        numbers = await asyncio.gather(*(seq.next("acme", "ticket") for _ in range(3)))
    assert sorted(numbers) == [1, 2, 3]
    assert not writers.is_running(writer)


def test_a_writer_that_waits_for_its_log_is_not_taken_for_frozen(writers, connect, url):
    seq = connect(timeout_seconds=0.5, storage_timeout_seconds=0.1)
    assert seq.next("acme", "ticket") == 1
    serving = writers.serving
    with closing(sqlite3.connect(url.removeprefix("sqlite:///"), isolation_level=None)) as other:
        other.execute("BEGIN IMMEDIATE")
        with pytest.raises(sequencer.SequencerError, match="locked"):
            seq.next("acme", "ticket", idempotency_key="mine")
    assert (seq.next("acme", "ticket", idempotency_key="mine"), writers.serving) == (2, serving)


def test_an_idle_writer_ends_and_the_next_call_starts_another(writers, connect, monkeypatch):
    monkeypatch.setattr(keeper, "IDLE_SECONDS", 0.5)
    seq = connect(store="memory://")
    assert seq.next("acme", "ticket") == 1
    [writer] = writers.serving
    wait_until(lambda: not writers.is_running(writer))
    assert "idle for 0.5 s" in writers.output
    assert not [*writers.folder.glob("*.sock"), *writers.folder.glob("*.writer")]
    assert seq.next("acme", "ticket") == 2


def delete(url):
    file = Path(url.removeprefix("sqlite:///"))
    for each in file.parent.glob(f"{file.name}*"):
        shutil.rmtree(each) if each.is_dir() else each.unlink()


def test_a_writer_ends_with_its_log_and_its_clients_do_not_begin_at_1(writers, connect, url):
    seq = connect()
    assert seq.next("acme", "ticket") == 1
    [writer] = writers.serving
    delete(url)
    wait_until(lambda: not writers.is_running(writer))
    with pytest.raises(sequencer.LogNotFound):
        seq.next("acme", "ticket")


@pytest.mark.servers
def test_a_writer_ends_when_its_database_is_dropped(writers, connect, url_of, name):
    server = url_of("postgres")
    with psycopg.connect(server, autocommit=True) as admin:
        admin.execute(f'CREATE DATABASE "{name}"')
        assert connect(f"{server.rpartition('/')[0]}/{name}").next("acme", "ticket") == 1
        [writer] = writers.serving
        admin.execute(f'DROP DATABASE "{name}" WITH (FORCE)')
    wait_until(lambda: not writers.is_running(writer))
    assert "its log has gone" in writers.output


@pytest.mark.servers
def test_a_successor_continues_a_kafka_log(writers, connect, url_of, name):
    seq = connect(url_of("kafka"), store=url_of("redis"), name=name, partitions=2)
    assert seq.next("acme", "ticket") == 1
    [writer] = writers.serving
    os.kill(writer, signal.SIGTERM)
    wait_until(lambda: not writers.is_running(writer))
    assert seq.next("acme", "ticket") == 2


def test_a_new_connection_does_not_reach_the_writer_of_a_deleted_log(connect, url):
    assert connect().next("acme", "ticket") == 1
    delete(url)
    assert connect().next("acme", "ticket") == 1


@pytest.mark.parametrize("killed", [False, True], ids=["ended", "killed"])
def test_a_log_that_is_restored_between_two_writers_repeats_no_number(
    writers, connect, url, killed
):
    file = url.removeprefix("sqlite:///")
    seq = connect()
    assert seq.next("acme", "ticket") == 1
    with closing(sqlite3.connect(file)) as live, closing(sqlite3.connect(":memory:")) as backup:
        live.backup(backup)
        assert seq.next("acme", "ticket") == 2
        [writer] = writers.serving
        if killed:
            [heads] = writers.folder.glob("?" * 32 + ".heads")
            wait_until(lambda: '"offset":3' in heads.read_text())
            os.kill(writer, signal.SIGKILL)
        else:
            os.kill(writer, signal.SIGTERM)
        wait_until(lambda: not writers.is_running(writer))
        backup.backup(live)
    # The call may still reach the socket of a writer that is dying.
    errors = (sequencer.LogMismatch, sequencer.OutcomeUnknown) if killed else sequencer.LogMismatch
    with pytest.raises(errors, match=r"no longer holds event 2.*resume"):
        seq.next("acme", "ticket")
