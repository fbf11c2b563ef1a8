"""Real gunicorn, uWSGI and Celery, in turn with the command line."""

import os
import signal
import socket
import subprocess
import sys
import sysconfig
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from http.client import HTTPConnection
from pathlib import Path

import pytest

import sequencer
from testbed.process import Process
from tests.api.blocking.tasks import celery_in
from tests.conftest import Deployment, on_servers

ROOT = Path(__file__).parents[3]
UWSGI = Path(sys.executable).with_name("uwsgi")


@pytest.fixture(params=["sqlite", *on_servers("postgres")])
def shared(request, url_of, name):
    return Deployment(request.param, url_of(request.param), url_of(request.param), name)


class Site:
    """A server's process, and a socket that listens before it starts."""

    def __init__(self, shared, folder):
        self.shared = shared
        self.process = Process(folder / "server")
        self.socket = socket.create_server(("127.0.0.1", 0))
        self.address = f"fd://{self.socket.fileno()}"
        self.told = []

    def start(self, *command):
        # On a reload, uWSGI starts a Python that is outside the virtual environment.
        folders = (os.environ.get("PYTHONPATH"), str(ROOT), sysconfig.get_path("purelib"))
        path = os.pathsep.join(filter(None, folders))
        env = self.shared.env | {"PYTHONPATH": path}
        self.process.spawn(command, env=env, pass_fds=[self.socket.fileno()])

    def get(self, own):
        with closing(HTTPConnection(*self.socket.getsockname(), timeout=45)) as connection:
            connection.request("GET", "/own" if own else "/")
            return [int(word) for word in connection.getresponse().read().split()]

    def take_in_turns(self, take):
        """Returns the workers that answered. Each turn must continue where the last one ended."""
        first = len(self.told) + 1
        answers = [take(False), take(True)]
        command = [sys.executable, "-m", "sequencer", "next", "acme", "ticket"]
        answers += [[None, int(subprocess.check_output(command, env=self.shared.env))]]
        answers += [take(True), take(False)]
        with ThreadPoolExecutor(6) as threads:
            answers += sorted(threads.map(take, [False, True] * 12), key=lambda found: found[1])
        self.told += [number for _, number in answers]
        assert self.told[first - 1 :] == list(range(first, first + len(answers)))
        return {pid for pid, _ in answers if pid}

    def check_the_log(self):
        with sequencer.connect_blocking(self.shared.log, name=self.shared.name) as seq:
            assert seq.next("acme", "ticket") == len(self.told) + 1
        assert "Traceback" not in self.process.log.read_text()


@pytest.fixture
def site(shared, tmp_path):
    site = Site(shared, tmp_path)
    with site.socket:
        yield site
    site.process.kill()
    print(site.process.log.read_text())


@pytest.mark.parametrize("preload", [[], ["--preload"]], ids=["lazy", "preload"])
@pytest.mark.parametrize("kind", ["sync", "gthread", "gevent"])
def test_gunicorn(site, kind, preload):
    site.start(
        *(sys.executable, "-m", "gunicorn", "tests.api.blocking.webapp", "--no-control-socket"),
        *("--bind", site.address, "--workers", "2", "--worker-class", kind, *preload),
        *("--threads", "4" if kind == "gthread" else "1"),
    )
    site.take_in_turns(site.get)
    site.process.stop()
    site.check_the_log()
    assert "SIGKILL" not in site.process.log.read_text()


@pytest.mark.parametrize("threads", [[], ["--enable-threads"]], ids=["no threads", "threads"])
def test_uwsgi_as_a_daemon_and_after_a_reload(site, threads, tmp_path):
    log, pid_file = tmp_path / "uwsgi.log", tmp_path / "uwsgi.pid"
    site.start(
        *(UWSGI, "--master", "--processes", "2", "--http-socket", site.address, *threads),
        *("--daemonize2", log, "--pidfile2", pid_file, "--module", "tests.api.blocking.webapp"),
        "--need-app",
    )
    try:
        before = site.take_in_turns(site.get)
        os.kill(int(pid_file.read_text()), signal.SIGHUP)
        # The master kills a worker that has not left after a minute, and says so.
        while "gracefully (RE)spawned uWSGI master" not in log.read_text():
            time.sleep(0.02)
        assert not before & site.take_in_turns(site.get)
    finally:
        with suppress(FileNotFoundError, ProcessLookupError):
            master = int(pid_file.read_text())
            os.killpg(os.getpgid(master), signal.SIGKILL)  # A daemon has a group of its own.
            print(log.read_text())
    site.check_the_log()
    assert "NO MERCY" not in log.read_text()
    assert "Traceback" not in log.read_text()


def test_celery_prefork(site, tmp_path):
    (tmp_path / "queue").mkdir()
    site.start(
        *(sys.executable, "-m", "celery", "--app", "tests.api.blocking.webapp:celery", "worker"),
        *("--pool", "prefork", "--concurrency", "2", "--max-tasks-per-child", "8"),
        *("--without-mingle", "--without-gossip", "--without-heartbeat"),
        *("--prefetch-multiplier", "100"),
    )

    def take(own):
        # The worker would read a message that is half written, so it is moved in afterwards.
        outbox = tempfile.mkdtemp(dir=tmp_path)
        with celery_in(tmp_path, outbox) as celery:
            task = celery.send_task("take", [own])
            for message in Path(outbox).iterdir():
                message.rename(tmp_path / "queue" / message.name)
            return task.get(timeout=45, interval=0.02)

    assert len(site.take_in_turns(take)) > 2
    site.check_the_log()
