"""The testbed stops exactly what it started, and its faults are real ones."""

import os
import signal
import socket
import subprocess
import sys
from pathlib import Path
from urllib.parse import urlsplit

import psycopg
import pytest
import redis

from testbed.errors import SetupError
from testbed.postgres import PostgresServer
from testbed.process import Process
from testbed.programs import Program
from testbed.redis import RedisServer

PRINT_URL = "import os; print(os.environ['SEQUENCER_TEST_REDIS'], flush=True)"
WAIT = "import signal; signal.pause()"


def listening(url):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", urlsplit(url).port)) == 0


def ask(url, *command, **options):
    with redis.Redis.from_url(url, **options) as client:
        return client.execute_command(*command)


@pytest.fixture
def launch(tmp_path):
    """Starts `python -m testbed` for Redis alone, in a folder of its own."""
    inherited = {k: v for k, v in os.environ.items() if not k.startswith("SEQUENCER_TEST_")}
    inherited["PYTHONPATH"] = str(Path(__file__).parents[2])

    def launch(action, script=None, **variables):
        command = ["--", sys.executable, "-c", script] if script else []
        return subprocess.Popen(
            [sys.executable, "-m", "testbed", action, "--only", "redis", *command],
            cwd=tmp_path,
            env=inherited | variables,
            stdout=subprocess.PIPE,
            text=True,
        )

    yield launch
    finish(launch("down"))


def finish(process):
    output, _ = process.communicate()
    return process.returncode, output.strip()


def up(launch, folder):
    assert finish(launch("up"))[0] == 0
    name, url = (folder / ".services/env").read_text().strip().split("=")
    assert name == "SEQUENCER_TEST_REDIS"
    return url


def test_a_process_that_reuses_a_recorded_id_is_left_alone(tmp_path):
    bystander = Process(tmp_path / "bystander")
    bystander.spawn([sys.executable, "-c", WAIT])
    try:
        (tmp_path / "old.pid").write_text(f"{bystander.pid} 1")
        old = Process(tmp_path / "old")
        old.stop()
        assert old.pid is None
        assert bystander.pid is not None
    finally:
        bystander.kill()
    assert bystander.pid is None


def test_a_program_that_cannot_be_installed_is_named_with_its_packages(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    with pytest.raises(SetupError, match=r"(?s)`thing`.*apt-get install deb.*brew install keg"):
        Program("thing", "a thing", "deb", "rpm", "keg").path()


def test_run_uses_a_variable_that_is_already_set(launch):
    assert finish(launch("run", PRINT_URL, SEQUENCER_TEST_REDIS="given")) == (0, "given")


@pytest.mark.servers
def test_up_keeps_a_live_server_and_revives_a_dead_one_until_down(launch, tmp_path):
    url = up(launch, tmp_path)
    ask(url, "SET", "unsaved", "1")
    assert up(launch, tmp_path) == url
    assert ask(url, "GET", "unsaved") == b"1"

    directory = (tmp_path / ".services/redis").resolve()
    RedisServer(directory=directory).kill()
    assert up(launch, tmp_path) == url
    assert ask(url, "GET", "unsaved") is None

    assert finish(launch("down"))[0] == 0
    assert not listening(url)
    assert not directory.exists()
    assert not (tmp_path / ".services/env").exists()


@pytest.mark.servers
def test_run_borrows_a_server_that_is_up_and_leaves_it_up(launch, tmp_path):
    url = up(launch, tmp_path)
    assert finish(launch("run", PRINT_URL)) == (0, url)
    assert listening(url)


@pytest.mark.servers
def test_run_returns_the_exit_code_and_stops_its_own_server(launch):
    code, url = finish(launch("run", f"{PRINT_URL}; raise SystemExit(7)"))
    assert code == 7
    assert not listening(url)


@pytest.mark.servers
def test_a_terminated_run_stops_its_own_server(launch):
    process = launch("run", f"{PRINT_URL}; {WAIT}")
    url = process.stdout.readline().strip()
    was_listening = listening(url)
    process.terminate()
    assert finish(process)[0] == 128 + signal.SIGTERM
    assert was_listening
    assert not listening(url)


@pytest.mark.servers
def test_a_server_that_cannot_start_says_why():
    with pytest.raises(SetupError, match="no-such-setting"), RedisServer({"no-such-setting": 1}):
        pass


@pytest.mark.servers
def test_redis_keeps_its_data_over_a_kill_and_is_silent_while_frozen():
    config = {"appendonly": "yes", "appendfsync": "always"}
    with RedisServer(config, password="p@ss/word", tls=True) as server:
        trust = {"ssl_ca_certs": str(server.ca_file)}
        ask(server.url, "SET", "key", "kept", **trust)
        server.kill()
        server.start()
        server.freeze()
        with pytest.raises(redis.TimeoutError):
            ask(server.url, "PING", socket_timeout=0.2, socket_connect_timeout=0.2, **trust)
        server.thaw()
        assert ask(server.url, "GET", "key", **trust) == b"kept"


@pytest.mark.servers
def test_a_killed_postgres_drops_its_sessions_and_recovers_what_was_committed():
    with PostgresServer() as server:
        with psycopg.connect(server.url, autocommit=True) as connection:
            connection.execute("CREATE TABLE kept AS SELECT 42")
            server.kill()
            with pytest.raises(psycopg.OperationalError):
                connection.execute("SELECT 1")
        server.start()
        assert "automatic recovery" in (server.directory / "postgres.log").read_text()
        with psycopg.connect(server.url) as connection:
            assert connection.execute("TABLE kept").fetchall() == [(42,)]
