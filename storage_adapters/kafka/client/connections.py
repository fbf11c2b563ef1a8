"""A few connections to each broker, each used by one caller at a time.

aiokafka's producer and consumer hide whether a record was sent, create missing topics, and read
ahead. Its connections do none of that.
"""

import asyncio
import math
import time
from collections.abc import Awaitable, Sequence
from typing import Any

from aiokafka.conn import AIOKafkaConnection
from aiokafka.errors import SaslAuthenticationFailed
from aiokafka.protocol.admin import SaslAuthenticateRequest
from aiokafka.protocol.fetch import FetchRequest
from aiokafka.protocol.produce import ProduceRequest

from storage_adapters.errors import SequencerError
from storage_adapters.kafka.client.cluster import Cluster
from storage_adapters.kafka.client.failures import Throttled, translate
from storage_adapters.kafka.client.metadata import Address
from storage_adapters.pool import Driver, Pool

# A broker serves a connection's requests one by one, so partitions that shared one would queue.
MAX_CONNECTIONS_PER_BROKER = 8
# Some load balancers silently drop a connection that has been idle for four minutes.
_MAX_IDLE_MS = 180_000
# A broker drops a connection whose login has expired, and the request that was on it.
_USED_SHARE_OF_LOGIN = 0.75
# A broker does not tell its release, but the versions of its requests do.
_PRODUCE_VERSION_OF_3_7 = 10
# Over its write quota, a broker confirms the records and then ignores that connection for a time.
# Up to this share of the time-out, the next request just waits there, which saves a new login.
_SHORT_PAUSE_SHARE = 0.25


class BrokerConnection(AIOKafkaConnection):  # type: ignore[misc]
    #: When to replace the connection, by the clock that runs on while a machine sleeps.
    retire_at = math.inf
    _transport: asyncio.WriteTransport
    broker: "_Broker"

    @property
    def shows_only_replicated(self) -> bool:
        """From 3.7 on, the high watermark stands still while too few replicas are in sync."""
        return bool(self._versions[ProduceRequest.API_KEY][1] >= _PRODUCE_VERSION_OF_3_7)

    async def open(self) -> None:
        _, writer = await self.connect()
        self._transport = writer.transport

    def send(self, request: Any, expect_response: bool = True) -> Any:
        sent = super().send(request, expect_response)
        return self._check_login(sent) if isinstance(request, SaslAuthenticateRequest) else sent

    def require_write_quota(self) -> None:
        """Call before sending records. Raises `Throttled` during a pause that the broker wants."""
        if (seconds := self.broker.writes_resume_at - time.monotonic()) > 0:
            raise Throttled(seconds)

    async def wait_for_write_quota(self) -> None:
        """Like `require_write_quota`, for an append, which must end within the time-out.

        Raises `Unavailable` if the pause is too long. The callers then wait in their queue, where
        a time-out leaves no doubt that their commands have not run.
        """
        seconds = self.broker.writes_resume_at - time.monotonic()
        patience_seconds = self.broker.timeout_seconds / 2
        if seconds > 0:
            await asyncio.sleep(min(seconds, patience_seconds))
        if seconds > patience_seconds:
            raise translate(Throttled(round(seconds, 1)), self.broker.address)

    async def ask(self, *requests: Any) -> list[Any]:
        """Send all at once, for one round trip. The broker handles them in this order."""
        pending = []
        try:
            for request in requests:
                pending.append(asyncio.ensure_future(self.send(request)))
                if isinstance(request, FetchRequest):
                    pending[-1].add_done_callback(self._abort_if_throttled)
                elif isinstance(request, ProduceRequest):
                    pending[-1].add_done_callback(self._pause_writes_if_asked)
        finally:
            answers = await asyncio.gather(*pending, return_exceptions=True)
        if requests[1:] and isinstance(requests[0], ProduceRequest) and self._pause_in(answers[0]):
            answers[1:] = await self.broker.ask_on_a_new_connection(requests[1:])
        for request, answer in zip(requests, answers, strict=True):
            if isinstance(answer, BaseException):
                raise answer
            if isinstance(request, FetchRequest) and _is_throttled(answer):
                raise Throttled(answer.throttle_time_ms / 1000)
        return answers

    async def _check_login(self, sent: Awaitable[Any]) -> Any:
        """aiokafka overlooks both the refusal of a token and the lifetime of a login."""
        answer = await sent
        if self._sasl_mechanism == "OAUTHBEARER" and answer.sasl_auth_bytes:
            raise SaslAuthenticationFailed("the broker refused the token")
        if lifetime_ms := getattr(answer, "session_lifetime_ms", 0):
            self.retire_at = time.time() + _USED_SHARE_OF_LOGIN * lifetime_ms / 1000
        return answer

    def _abort_if_throttled(self, fetch: "asyncio.Future[Any]") -> None:
        """The broker reads no more from this connection until the pause is over."""
        if not (fetch.cancelled() or fetch.exception()) and _is_throttled(fetch.result()):
            self.abort()

    def _pause_writes_if_asked(self, sent: "asyncio.Future[Any]") -> None:
        """Without this, the requests behind a confirmed write would run into their time-out."""
        if not (sent.cancelled() or sent.exception()) and (
            seconds := self._pause_in(sent.result())
        ):
            resume_at = time.monotonic() + seconds
            self.broker.writes_resume_at = max(self.broker.writes_resume_at, resume_at)
            self.abort()

    def _pause_in(self, produced: Any) -> float:
        """The pause that the answer to a write asks for, or 0 if it is short enough to sit out."""
        seconds: float = getattr(produced, "throttle_time_ms", 0) / 1000
        return seconds if seconds > _SHORT_PAUSE_SHARE * self.broker.timeout_seconds else 0

    def abort(self) -> "asyncio.Future[None]":
        closed: asyncio.Future[None] = self.close()
        self._transport.abort()  # A polite close would wait for a frozen broker.
        return closed


def _is_throttled(fetched: Any) -> bool:
    return not (fetched.topics or fetched.error_code)


class _Broker(Driver[BrokerConnection]):
    errors = ()  # The pool translates no error, since `Topic.retry` needs Kafka's codes.

    def __init__(self, cluster: Cluster, host: Address, timeout_seconds: float) -> None:
        self.address, self.timeout_seconds = cluster.address, timeout_seconds
        self._cluster, self._host = cluster, host
        #: Until this monotonic time, the broker wants no more records.
        self.writes_resume_at = -math.inf

    async def connect(self) -> BrokerConnection:
        connection = BrokerConnection(
            *self._host,
            client_id="plog-sequencer",
            request_timeout_ms=self.timeout_seconds * 1000,
            max_idle_ms=_MAX_IDLE_MS,
            **self._cluster.security,
        )
        connection.broker = self
        await connection.open()
        return connection

    async def ask_on_a_new_connection(self, requests: Sequence[Any]) -> list[Any]:
        connection = await self.connect()
        try:
            return await connection.ask(*requests)
        finally:
            await self.disconnect(connection)

    async def disconnect(self, connection: BrokerConnection) -> None:
        await asyncio.wait([connection.abort()], timeout=self.timeout_seconds)

    def translate(self, error: Exception) -> SequencerError:
        return translate(error, self.address)

    def is_alive(self, connection: BrokerConnection) -> bool:
        return connection.connected() and time.time() < connection.retire_at


def pool_for(cluster: Cluster, host: Address, timeout_seconds: float) -> Pool[BrokerConnection]:
    return Pool(_Broker(cluster, host, timeout_seconds), MAX_CONNECTIONS_PER_BROKER)
