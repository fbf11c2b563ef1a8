"""A signal handler may make calls, and what it raises reaches the caller unchanged."""

import socket

import pytest

from tests.api.blocking.programs import output_of

WATCHED = """
import asyncio, os, signal, sys, threading, time, sequencer
from sequencer.engine.state import State
seq = sequencer.connect_blocking(sys.argv[1], name=sys.argv[2])
seq.next("acme", "ticket")
def during_each_commit(action, commit=State.commit):
    State.commit = lambda *args, **kwargs: (action(), commit(*args, **kwargs))[1]
"""


def test_a_signal_handler_may_call_and_raise_whenever_the_signal_comes(embedded):
    steps = """
class SoftTimeLimit(Exception):
    pass
def handler(*_):
    print(seq.next("acme", "ticket"))
    raise SoftTimeLimit
signal.signal(signal.SIGALRM, handler)
once = [signal.SIGALRM]
during_each_commit(lambda: once and (os.kill(os.getpid(), once.pop()), time.sleep(0.01)))
try:
    seq.next("acme", "ticket")
    time.sleep(30)
except SoftTimeLimit:
    print(seq.next("acme", "ticket"))
"""
    assert output_of(WATCHED + steps, embedded.log, "a") == ["3", "4"]


def test_ctrl_c_ends_a_call_that_waits_and_the_connection_goes_on(embedded):
    steps = """
from sequencer.api.transports.embedded import EmbeddedTransport
signal.signal(signal.SIGINT, signal.default_int_handler)
async def never(*_):
    os.kill(os.getpid(), signal.SIGINT)
    await asyncio.Event().wait()
send, EmbeddedTransport.send = EmbeddedTransport.send, never
try:
    seq.next("acme", "ticket")
except KeyboardInterrupt:
    EmbeddedTransport.send = send
    print(seq.next("acme", "ticket"))
"""
    assert output_of(WATCHED + steps, embedded.log, "a") == ["2"]


INTERRUPTED = """
import gc, itertools, random, signal, sys, time, types, sequencer
if sys.argv[3] == "uwsgi":
    sys.modules["uwsgi"] = types.SimpleNamespace(has_threads=0, worker_id=lambda: 1)
class SoftTimeLimit(Exception):
    pass
kinds = itertools.cycle([SoftTimeLimit, KeyboardInterrupt, TimeoutError, RuntimeError, SystemExit])
def handler(*_):
    global raised
    raised = next(kinds)()
    raise raised
signal.signal(signal.SIGALRM, handler)
# Python itself drops an exception that is raised in a finalizer, so garbage is collected apart.
gc.disable()
seq = sequencer.connect_blocking(sys.argv[1], name=sys.argv[2], partitions=1)
moments, keys, told = random.Random(1), itertools.count(), []
for _ in range(300):
    raised, key = None, next(keys)
    try:
        signal.setitimer(signal.ITIMER_REAL, 10 ** moments.uniform(-5.5, -2.5))
        while not raised:
            number = seq.next("acme", "ticket", idempotency_key=key)
            told.append(number)
            key = next(keys)
        print("swallowed", repr(raised))
    except BaseException as error:
        assert error is raised, repr(error)
    told.append(seq.next("acme", "ticket", idempotency_key=key))
    gc.collect(0)
print(set(told) == set(range(1, seq.next("acme", "ticket"))))
"""


@pytest.mark.parametrize(
    ("backend", "host"),
    [
        ("sqlite", "plain"),
        ("sqlite", "uwsgi"),
        pytest.param("postgres", "plain", marks=pytest.mark.servers),
    ],
)
def test_many_interruptions_reach_the_caller_and_lose_no_number(backend, host, url_of, name):
    assert output_of(INTERRUPTED, url_of(backend), name, host) == ["True"]


AT_EACH_STEP = """
import gc, itertools, sys, sequencer
gc.disable()
def at_step(wanted, action, call):
    '''Runs `action` where Python runs signal handlers: as a function begins or has returned.'''
    steps = itertools.count()
    def profile(frame, event, argument):
        if event in ("call", "c_return") and next(steps) == wanted:
            reached.append(wanted)
            action()
    sys.setprofile(profile)
    try:
        return call()
    finally:
        sys.setprofile(None)
def take():
    return seq.next("acme", "ticket")
reached = []
"""


@pytest.mark.parametrize("before", ["pass", "take()"], ids=["first call", "later call"])
def test_an_exception_at_any_step_of_a_call_reaches_the_caller(before):
    steps = f"""
def interrupt():
    raise raised
for kind in (TimeoutError, RuntimeError, KeyboardInterrupt):
    for step in itertools.count():
        seq, raised, caught = sequencer.connect_blocking("memory://", partitions=1), kind(), None
        {before}
        reached.clear()
        try:
            at_step(step, interrupt, take)
        except BaseException as error:
            caught = error
        assert caught is (raised if reached else None), (step, caught)
        assert take() + 1 == take()
        seq.close()
        if not reached:
            print(step > 10)
            break
"""
    assert output_of(AT_EACH_STEP + steps) == ["True"] * 3


def test_a_call_at_any_step_of_the_first_call_shares_its_log():
    steps = """
for step in itertools.count():
    seq, told = sequencer.connect_blocking("memory://", partitions=1), []
    told.append(at_step(step, lambda: told.append(take()), take))
    seq.close()
    if step not in reached:
        break
    assert sorted(told) == [1, 2], (step, told)
print(step > 10)
"""
    assert output_of(AT_EACH_STEP + steps) == ["True"]


def test_an_exception_thrown_into_a_thread_ends_its_call():
    program = """
    import asyncio, ctypes, threading, sequencer
    from sequencer.api.blocking.twins import call_through
    class TimeLimit(BaseException):
        pass
    async def never(connection):
        await asyncio.sleep(0.01)
        caller = ctypes.c_ulong(threading.main_thread().ident)
        ctypes.pythonapi.PyThreadState_SetAsyncExc(caller, ctypes.py_object(TimeLimit))
        try:
            await asyncio.Event().wait()
        finally:
            cancelled.set()
    seq, cancelled = sequencer.connect_blocking("memory://"), threading.Event()
    try:
        call_through(seq, never)
    except TimeLimit:
        print(cancelled.wait(30), seq.next("acme", "ticket"))
    """
    assert output_of(program) == ["True", "1"]


def test_a_time_limit_is_not_taken_for_a_silent_server():
    program = """
    import signal, sys, sequencer
    def handler(*_):
        raise TimeoutError("limit")
    signal.signal(signal.SIGALRM, handler)
    seq = sequencer.connect_blocking(sys.argv[1], timeout_seconds=2)
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.1)
        seq.next("acme", "ticket")
    except TimeoutError as error:
        print(error)
    """
    with socket.create_server(("127.0.0.1", 0)) as silent:
        assert output_of(program, f"http://127.0.0.1:{silent.getsockname()[1]}") == ["limit"]
