"""A few connections to each broker, each used by one caller at a time.

aiokafka's producer and consumer hide whether a record was sent, create missing topics, and read
ahead. Its connections do none of that.
"""

import asyncio
import math
import time
from collections.abc import Awaitable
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


class BrokerConnection(AIOKafkaConnection):  # type: ignore[misc]
    #: When to replace the connection, by the clock that runs on while a machine sleeps.
    retire_at = math.inf
    _transport: asyncio.WriteTransport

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

    async def ask(self, *requests: Any) -> list[Any]:
        """Send all at once, for one round trip. The broker handles them in this order."""
        pending = []
        try:
            for request in requests:
                pending.append(asyncio.ensure_future(self.send(request)))
                if isinstance(request, FetchRequest):
                    pending[-1].add_done_callback(self._abort_if_throttled)
        finally:
            answers = await asyncio.gather(*pending, return_exceptions=True)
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

    async def connect(self) -> BrokerConnection:
        connection = BrokerConnection(
            *self._host,
            client_id="plog-sequencer",
            request_timeout_ms=self.timeout_seconds * 1000,
            max_idle_ms=_MAX_IDLE_MS,
            **self._cluster.security,
        )
        await connection.open()
        return connection

    async def disconnect(self, connection: BrokerConnection) -> None:
        await asyncio.wait([connection.abort()], timeout=self.timeout_seconds)

    def translate(self, error: Exception) -> SequencerError:
        return translate(error, self.address)

    def is_alive(self, connection: BrokerConnection) -> bool:
        return connection.connected() and time.time() < connection.retire_at


def pool_for(cluster: Cluster, host: Address, timeout_seconds: float) -> Pool[BrokerConnection]:
    return Pool(_Broker(cluster, host, timeout_seconds), MAX_CONNECTIONS_PER_BROKER)
