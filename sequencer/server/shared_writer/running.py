"""Serves on a private socket until the writer is idle, out of date, or without its log."""

import asyncio
import faulthandler
import gc
import os
import shutil
import signal
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack, suppress
from pathlib import Path
from time import monotonic
from typing import cast

from sequencer.api.settings import ConnectSettings
from sequencer.api.shared_writer.folder import MeetingPlace, is_private
from sequencer.api.shared_writer.orders import Orders
from sequencer.api.transports.embedded import open_embedded
from sequencer.app.app import App
from sequencer.errors import Closed, StorageError, StorageFull, Unavailable
from sequencer.server.access import Gate
from sequencer.server.application import Application
from sequencer.server.listening import listen
from sequencer.server.protocol import LimitedProtocol
from sequencer.server.responses import refusal
from sequencer.server.running import allow_many_connections, configure, serving
from sequencer.server.sending import Message, Receive, Send, send_response
from sequencer.server.shared_writer.known_heads import KnownHeads
from sequencer.server.shared_writer.loaded_code import LoadedCode
from sequencer.tasks import stop
from storage_adapters.loggers import logger
from storage_adapters.ports import Access, PLog
from storage_adapters.urls import redact

_LOOK_SECONDS = 1.0
# A writer exits if it stands still, or takes to end, for this much longer than a handler may run.
_STUCK_SECONDS = 30.0
_MAX_OUTPUT_BYTES = 10 * 1024 * 1024


async def run_writer(orders: Orders, app: App | None, on_ready: Callable[[], None]) -> None:
    work = orders.work
    settings = ConnectSettings.parse(work.settings | {"create": orders.create})
    allow_many_connections()
    async with AsyncExitStack() as stack:
        transport = await open_embedded(Access.CREATE, work.log, work.store, app, settings)
        await stack.enter_async_context(transport.resources)
        config = configure(settings)
        writer = _Writer(orders, transport.processor.log)
        await writer.take_over()
        stack.push_async_callback(writer.note_last_heads)
        stack.callback(writer.end, "it has failed")
        listener = stack.enter_context(listen(f"unix:{writer.socket}", has_token=False, tls=False))
        connections = await stack.enter_async_context(
            serving(transport, Gate(settings), config, listener)
        )
        config.loaded_app = writer.in_front_of(cast(Application, config.loaded_app))
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            asyncio.get_running_loop().add_signal_handler(number, writer.end, "it got a signal")
        for watch in (writer.watch_log(), writer.watch_clients(connections)):
            stack.push_async_callback(stop, task := asyncio.create_task(watch))
            task.add_done_callback(lambda _: writer.end("it has failed"))
        gc.freeze()  # The objects made so far stay, so the collector need not scan them.
        writer.place.publish(writer.socket)
        # All writers of one name share a file, whichever log they serve.
        logger.info("the shared writer of %r has started on %s", settings.name, redact(work.log))
        on_ready()
        await writer.ending.wait()


class _Writer:
    def __init__(self, orders: Orders, log: PLog) -> None:
        self.place = MeetingPlace(Path(orders.folder), orders.key)
        self.socket = self.place.new_socket()
        self.ending = asyncio.Event()
        self._orders = orders
        self._partitions = range(log.partitions)
        self._heads = KnownHeads(log, self.place.heads)
        self._code = LoadedCode(orders.ordered_ns)
        self._last_request_at = monotonic()

    async def take_over(self) -> None:
        if self._orders.continuing:
            self._heads.inherit()
        await self._heads.check(self._partitions)
        self._save_heads()

    def end(self, reason: str) -> None:
        if not self.ending.is_set():
            logger.info("the shared writer ends, because %s", reason)
            self.ending.set()
            self.place.withdraw(self.socket)

    def in_front_of(self, application: Application) -> Callable[..., object]:
        """Each process asks for `/v1` before its first command. An outdated writer then ends."""

        async def answer(scope: Message, receive: Receive, send: Send) -> None:
            if scope["path"] == "/v1":
                self._last_request_at = monotonic()
                if file := self._code.changed_file():
                    self.end(f"{file} has changed")
                await self._look_at_log([0])
                if self.ending.is_set():
                    response = refusal(Closed("it is ending"))
                    response.headers = [(b"connection", b"close")]
                    await send_response(response, scope, receive, send)
                    return
            await application(scope, receive, send)

        return answer

    async def watch_clients(self, connections: set[LimitedProtocol]) -> None:
        idle_seconds = self._orders.idle_seconds
        stuck_seconds = self._orders.work.settings["handler_timeout_seconds"] + _STUCK_SECONDS
        while True:
            # Clients kill only a writer that they can find. Without this timer, which each call
            # sets anew, a handler's thread that never returns would keep an ended writer alive.
            faulthandler.dump_traceback_later(stuck_seconds, exit=True)
            await asyncio.sleep(min(_LOOK_SECONDS, idle_seconds))
            now = monotonic()
            times = (min(each.waiting_since, now) for each in connections)
            self._last_request_at = max([self._last_request_at, *times])
            if now - self._last_request_at >= idle_seconds:
                self.end(f"it has been idle for {idle_seconds:g} s")
            if self.place.current_socket() != self.socket or not self.socket.exists():
                self.end("its socket was removed or replaced")
            elif is_private(self.place.folder):
                _limit_output(self._orders.output)

    async def watch_log(self) -> None:
        while True:
            await asyncio.sleep(_LOOK_SECONDS)
            await self._look_at_log(self._partitions)
            self._save_heads()

    async def note_last_heads(self) -> None:
        with suppress(StorageError):
            await self._heads.check(self._partitions)
            self._save_heads()

    async def _look_at_log(self, partitions: Sequence[int]) -> None:
        try:
            await self._heads.check(partitions)
        except (Unavailable, StorageFull):
            pass  # These pass, and callers are told of them meanwhile.
        except StorageError as error:
            logger.error("the shared writer has lost its log: %s", error)
            self.end("its log has gone")

    def _save_heads(self) -> None:
        # A writer that is ending must not overwrite the heads of its successor.
        if is_private(self.place.folder) and self.place.current_socket() in (None, self.socket):
            self._heads.save(self.socket.with_suffix(".heads"))


def _limit_output(file: Path) -> None:
    """Other writers have the file open too, so it is emptied and not renamed."""
    with suppress(OSError):
        if file.stat().st_size > _MAX_OUTPUT_BYTES:
            shutil.copyfile(file, f"{file}.1")
            os.truncate(file, 0)
