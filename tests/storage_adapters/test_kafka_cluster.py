"""Logins, TLS, replication and failures, on a private cluster of three brokers."""

import asyncio
import logging

import pytest

from storage_adapters.errors import OutcomeUnknown, StorageError, Unavailable
from storage_adapters.kafka import open_log
from storage_adapters.kafka.client import admin
from storage_adapters.kafka.client.cluster import parse_url
from storage_adapters.kafka.client.connections import BrokerConnection
from storage_adapters.kafka.client.topic import Topic
from storage_adapters.ports import START, Options
from testbed.kafka import KafkaCluster
from tests.support.chains import chain, read_all

pytestmark = pytest.mark.servers


@pytest.fixture(scope="module")
def cluster():
    cluster = KafkaCluster(3, secure=True)
    for broker in cluster.brokers:
        broker.config |= {
            "listener.name.ssl.ssl.client.auth": "required",
            "ssl.truststore.type": "PEM",
            "ssl.truststore.location": str(cluster.ca_file),
        }
    with cluster:
        yield cluster


@pytest.fixture
async def opened(name):
    logs = []

    async def opened(url, timeout_seconds=30):
        options = Options(name=name, partitions=1, timeout_seconds=timeout_seconds)
        logs.append(await open_log(url, options))
        return logs[-1]

    yield opened
    for log in logs:
        await log.close()


@pytest.fixture
async def topic(cluster, name):
    topic = Topic(parse_url(cluster.url), f"{name}.plog", 30)
    yield topic
    await topic.close()


def login_url(cluster, protocol, mechanism, password):
    tls = f"&tls=true&ca_file={cluster.ca_file}" if protocol == "SASL_SSL" else ""
    servers = cluster.bootstrap_servers(protocol)
    return f"kafka://{cluster.username}:{password}@{servers}?sasl_mechanism={mechanism}{tls}"


@pytest.mark.parametrize("protocol", ["SASL_PLAINTEXT", "SASL_SSL"])
@pytest.mark.parametrize("mechanism", ["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"])
async def test_a_login_works_and_is_never_logged(cluster, opened, caplog, protocol, mechanism):
    caplog.set_level(logging.DEBUG)
    log = await opened(login_url(cluster, protocol, mechanism, cluster.password))
    assert await log.append(0, START, chain(1)) == await log.head(0)
    with pytest.raises(StorageError, match="check the user, the password") as caught:
        await opened(login_url(cluster, protocol, mechanism, "hunter2"))
    assert "Request to" in caplog.text
    for password in (cluster.password, "hunter2"):
        assert password not in caplog.text + log.address + str(caught.value)


async def test_tls_checks_both_certificates(cluster, opened):
    url = f"kafka://{cluster.bootstrap_servers('SSL')}?tls=true"
    with pytest.raises(StorageError, match="certificate verify failed"):
        await opened(url)
    url += f"&ca_file={cluster.ca_file}"
    with pytest.raises(Unavailable):
        await opened(url)
    log = await opened(f"{url}&cert_file={cluster.directory / 'server.pem'}")
    assert await log.append(0, START, chain(1)) == await log.head(0)


async def test_three_replicas_with_one_in_sync_are_refused(cluster, opened, topic, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(admin, "IN_SYNC", 1)
        await admin.create(topic, 1, {"retention.ms": "-1"})
    with pytest.raises(StorageError, match=r"min\.insync\.replicas is 1, set it to 2"):
        await opened(cluster.url)


async def leader_of(cluster, topic):
    _, port = (await topic.retry(topic.locate)).partitions[0].leader
    return next(broker for broker in cluster.brokers if broker.ports["PLAINTEXT"] == port)


async def settle(log, head, entries):
    for _ in range(60):
        try:
            return await log.append(0, head, entries)
        except (OutcomeUnknown, Unavailable):
            continue
    pytest.fail("the append never settled")


async def test_an_old_broker_needs_enough_replicas_to_vouch(cluster, opened, topic, monkeypatch):
    monkeypatch.setattr(admin, "IN_SYNC", 3)
    writer = await opened(cluster.url)
    head = await settle(writer, START, chain(1))
    leader = await leader_of(cluster, topic)
    follower = next(broker for broker in cluster.brokers if broker is not leader)
    follower.stop()
    while (await topic.describe()).partitions[0].in_sync == 3:
        await asyncio.sleep(0.05)
    await (await opened(cluster.url)).require_durable(0, head)  # So that a rescue can read it.
    monkeypatch.setattr(BrokerConnection, "shows_only_replicated", False)
    reader = await opened(cluster.url, timeout_seconds=2)
    assert await reader.head(0) == head
    for call in (reader.require_durable(0, head), reader.append(0, START, chain(1))):
        with pytest.raises(Unavailable, match="fewer than 3 are in sync"):
            await call
    follower.start()
    assert await settle(reader, START, chain(1)) == head


async def test_appends_outlive_a_frozen_and_a_killed_leader(cluster, opened, topic, caplog):
    await opened(cluster.url)
    log = await opened(cluster.url, timeout_seconds=2)
    assert "replication factor" not in caplog.text
    assert (await admin.read_config(topic))["min.insync.replicas"] == "2"
    head = await settle(log, START, chain(1))
    leader = await leader_of(cluster, topic)
    leader.freeze()
    try:
        with pytest.raises(OutcomeUnknown, match="no answer in time"):
            await log.append(0, head, chain(1, head))
    finally:
        leader.thaw()
    head = await settle(log, head, chain(1, head))
    leader.kill()
    head = await settle(log, head, chain(1, head))
    assert [entry.offset for entry in await read_all(await opened(cluster.url))] == [1, 2, 3]
    cluster.kill()
    with pytest.raises(Unavailable):
        await log.head(0)
    with pytest.raises(Unavailable):
        await log.append(0, head, chain(1, head))
