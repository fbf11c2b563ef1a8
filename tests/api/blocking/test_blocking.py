"""A connection's life, and the thread that runs its event loop."""

import asyncio
import contextvars
import gc
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from types import SimpleNamespace
from unittest.mock import patch

import pytest

import sequencer
from sequencer.api.blocking.twins import call_through
from sequencer.engine.state import State
from tests.api.blocking.programs import output_of


def lag(url):
    async def look():
        async with sequencer.connect_admin(url) as admin:
            return (await admin.status())[0].lag

    return asyncio.run(look())


def loop_threads():
    return {thread for thread in threading.enumerate() if thread.name == "sequencer-loop"}


def test_a_connection_needs_no_with_and_can_be_closed_twice(embedded):
    seq = sequencer.connect_blocking(embedded.log)
    assert [seq.next("acme", "ticket"), seq.next("acme", "ticket")] == [1, 2]
    seq.close()
    seq.close()
    with pytest.raises(sequencer.Closed):
        seq.next("acme", "ticket")


async def test_an_awaited_connection_stays_open_until_it_is_closed(embedded):
    documents = (await sequencer.connect("memory://")).documents
    seq = await sequencer.connect(embedded.log)
    gc.collect()
    assert (await seq.next("acme", "ticket"), await documents.reclaim()) == (
        1,
        sequencer.Reclaimed(),
    )
    await seq.close()
    await seq.close()
    with pytest.raises(sequencer.Closed):
        await seq.next("acme", "ticket")


def test_errors_come_at_the_with_or_the_first_call_and_the_next_call_tries_again(tmp_path):
    url = f"sqlite:///{tmp_path}/later/a.db"
    entered, called, entered_later = (sequencer.connect_blocking(url) for _ in range(3))
    with pytest.raises(sequencer.InvalidInput, match="folder"), entered:
        pass
    with pytest.raises(sequencer.InvalidInput, match="folder"):
        called.next("acme", "ticket")
    (tmp_path / "later").mkdir()
    with entered_later as seq, called:
        assert [called.next("acme", "ticket"), seq.next("acme", "ticket")] == [1, 2]


@pytest.mark.parametrize(
    "program",
    [
        """
        seq = sequencer.connect_blocking(sys.argv[1], flush_interval_seconds=600)
        print(seq.next("acme", "ticket"))""",
        """
        async def main():
            seq = await sequencer.connect(sys.argv[1], flush_interval_seconds=600)
            print(await seq.next("acme", "ticket"))
        asyncio.run(main())""",
    ],
    ids=["blocking", "async"],
)
def test_an_exit_without_close_flushes_and_warns_of_nothing(embedded, program, tmp_path):
    start = "\n        import asyncio, sys, warnings, sequencer; warnings.simplefilter('error')"
    assert output_of(start + program, embedded.log) == ["1"]
    assert not list(tmp_path.glob("*-wal"))
    assert lag(embedded.log) == 0


def test_a_late_exit_handler_gets_its_number_and_a_finalizer_does_not_hang(embedded):
    program = """
    import atexit, os, sys
    atexit.register(lambda: print(seq.next("acme", "ticket")))  # It runs after the library's own.
    import sequencer
    seq = sequencer.connect_blocking(sys.argv[1])
    class Late:
        def __del__(self, seq=seq, write=os.write):
            seq.close()
            write(1, b"closed")
    late = Late()
    print(seq.next("acme", "ticket"))
    """
    assert output_of(program, embedded.log) == ["1", "2", "closed"]


def test_closing_ends_a_call_that_waits_for_the_connection_to_open(monkeypatch):
    opening, cancelled = threading.Event(), threading.Event()

    async def never(*_):
        opening.set()
        try:
            await asyncio.Event().wait()
        finally:
            cancelled.set()

    monkeypatch.setattr("sequencer.api.connection.open_embedded", never)
    seq = sequencer.connect_blocking("memory://")
    with ThreadPoolExecutor(1) as thread:
        call = thread.submit(seq.next, "acme", "ticket")
        opening.wait()
        seq.close()
        assert cancelled.is_set()
        assert isinstance(call.exception(), sequencer.Closed)


def test_a_connection_that_is_dropped_ends_its_thread(embedded):
    before = loop_threads()
    seq = sequencer.connect_blocking(embedded.log)
    seq.next("acme", "ticket")
    [thread] = loop_threads() - before
    del seq
    thread.join()
    assert lag(embedded.log) == 0


def test_work_that_falls_due_between_calls_is_done(embedded):
    with sequencer.connect_blocking(embedded.log, flush_interval_seconds=0.02) as seq:
        for _ in range(2):
            with ThreadPoolExecutor(1) as thread:
                thread.submit(seq.next, "acme", "ticket").result()
            while lag(embedded.log):
                time.sleep(0.01)
        assert seq.last_value("acme", "ticket") == 2


async def test_a_call_from_a_running_event_loop_leaves_that_loop_in_place(embedded):
    loop = asyncio.get_running_loop()
    with sequencer.connect_blocking(embedded.log) as seq:
        assert seq.next("acme", "ticket") == 1
    assert asyncio.get_running_loop() is loop


def test_handlers_stay_in_one_thread_and_cannot_call_their_connection():
    app = sequencer.App()

    @app.command("thread")
    async def thread(tx, payload):
        for call in (seq.close, lambda: seq.next("acme", "ticket")):
            with pytest.raises(sequencer.UsageError, match="handler"):
                call()
        return threading.current_thread().name

    def call(n):
        seq.next("acme", "ticket")
        return seq.execute("acme", "thread").result

    with sequencer.connect_blocking("memory://", app=app) as seq, ThreadPoolExecutor(4) as threads:
        assert set(threads.map(call, range(40))) == {"sequencer-loop"}


@pytest.mark.parametrize("error", [KeyboardInterrupt, SystemExit])
def test_memory_is_not_trusted_after_an_interrupt_within_our_code(embedded, monkeypatch, error):
    def cut_short(*args, **kwargs):
        monkeypatch.undo()
        raise error

    with sequencer.connect_blocking(embedded.log) as seq, ThreadPoolExecutor(1) as thread:
        assert seq.next("acme", "ticket") == 1
        monkeypatch.setattr(State, "commit", cut_short)
        failure = thread.submit(seq.next, "acme", "ticket", idempotency_key="a").exception()
        assert isinstance(failure, sequencer.OutcomeUnknown)
        assert seq.next("acme", "ticket", idempotency_key="a") == 2
        assert seq.next("acme", "ticket") == 3


def test_a_lone_call_runs_in_the_connection_s_thread_with_the_caller_s_context():
    request = contextvars.ContextVar("request")

    async def look(connection):
        return threading.current_thread().name, request.get()

    with sequencer.connect_blocking("memory://") as seq:
        for n in range(2):
            request.set(n)
            assert call_through(seq, look) == ("sequencer-loop", n)


@pytest.mark.parametrize("step", ["threading.Thread.start", "socket.socketpair"])
def test_a_thread_that_cannot_start_says_why_and_the_next_call_tries_again(step):
    with closing(sequencer.connect_blocking("memory://")) as seq:
        with patch(step, side_effect=OSError("too many")), pytest.raises(OSError, match="too many"):
            seq.next("acme", "ticket")
        assert seq.next("acme", "ticket") == 1


@pytest.mark.parametrize("has_threads, worker", [(0, 1), (1, 0)], ids=["no threads", "master"])
def test_work_is_done_only_during_calls_where_uwsgi_freezes_or_forks_threads(
    embedded, monkeypatch, has_threads, worker
):
    uwsgi = SimpleNamespace(has_threads=has_threads, worker_id=lambda: worker, mule_id=lambda: 0)
    monkeypatch.setitem(sys.modules, "uwsgi", uwsgi)
    timer, job = threading.Event(), threading.Event()

    async def leave_work(connection):
        loop = asyncio.get_running_loop()
        loop.run_in_executor(None, lambda: time.sleep(0.02) or job.set()).add_done_callback(
            lambda _: loop.call_later(0.05, timer.set)
        )

    with sequencer.connect_blocking(embedded.log) as seq:
        call_through(seq, leave_work)
        assert job.is_set()
        assert not timer.wait(0.1)
        assert seq.next("acme", "ticket") == 1
        assert timer.is_set()
        # Without a master, the process that loaded the application becomes a worker.
        uwsgi.has_threads = worker = 1
        timer.clear()
        call_through(seq, leave_work)
        assert timer.wait(30)
