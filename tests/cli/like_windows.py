"""Runs `sequencer` without what Windows lacks, as far as Linux can pretend that."""

import asyncio
import os
import signal
import socket
import ssl  # noqa: F401
import subprocess  # noqa: F401
import sys
import sysconfig
import uuid  # noqa: F401
import zoneinfo  # noqa: F401

import typer  # noqa: F401
import uvicorn  # noqa: F401


def lacking(*arguments):
    raise NotImplementedError


class ProactorEventLoop(asyncio.SelectorEventLoop):
    """Windows' default loop cannot watch a socket for a library."""

    add_reader = add_writer = lacking


class Policy(asyncio.DefaultEventLoopPolicy):
    _loop_factory = ProactorEventLoop


# The imports above have chosen their Linux parts already, which they need in order to work here.
sysconfig.get_config_vars()
sys.platform = "win32"
sys.modules.update(dict.fromkeys(["fcntl", "resource", "uvloop"]))
asyncio.ProactorEventLoop = ProactorEventLoop
asyncio.SelectorEventLoop.add_signal_handler = lacking
asyncio.set_event_loop_policy(Policy())
signal.SIGBREAK = signal.SIGUSR1
pair = socket.socketpair
socket.socketpair = lambda family=socket.AF_UNIX: pair(family)
del socket.AF_UNIX, os.fork, os.register_at_fork, os.mkfifo, os.pread

if __name__ == "__main__":
    from sequencer.cli import main

    main()
