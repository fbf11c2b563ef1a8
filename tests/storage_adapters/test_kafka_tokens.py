"""A token provider that is slow, or never returns."""

import asyncio
import threading

import pytest

from storage_adapters.kafka.client.failures import NoToken
from storage_adapters.kafka.client.tokens import Tokens


async def test_the_next_connection_gets_the_token_that_the_last_gave_up_on():
    calls, asked, answered = [], asyncio.Event(), asyncio.Event()

    async def provider():
        calls.append(f"token-{len(calls)}")
        asked.set()
        await answered.wait()
        return calls[-1]

    tokens = Tokens(provider, 60)
    first = asyncio.create_task(tokens.token())
    await asked.wait()
    first.cancel()
    await asyncio.wait([first])
    answered.set()
    assert [await tokens.token(), await tokens.token()] == ["token-0", "token-1"]


async def test_a_function_that_hangs_is_left_in_a_thread_that_the_exit_does_not_wait_for():
    released, before = threading.Event(), set(threading.enumerate())
    try:
        with pytest.raises(NoToken, match="took over"):
            await Tokens(released.wait, 0.05).token()
        assert [thread.daemon for thread in set(threading.enumerate()) - before] == [True]
    finally:
        released.set()
