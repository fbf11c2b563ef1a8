"""Real gunicorn, uWSGI and Celery, in turn with the test's own process."""

import os
import signal
import socket
import sys
import sysconfig
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from http.client import HTTPConnection
from pathlib import Path

import pytest

import sequencer
from testbed.process import Process
from testbed.shared_writers import shared_writers
from tests.api.blocking.tasks import celery_in
from tests.conftest import Deployment

ROOT = Path(__file__).parents[3]
UWSGI = Path(sys.executable).with_name("uwsgi")


def on_postgres(*arguments):
    return pytest.param("postgres", *arguments, marks=pytest.mark.servers)


@pytest.fixture
def backend():
    return "sqlite"


@pytest.fixture
def shared(backend, url_of, name):
    return Deployment(backend, url_of(backend), url_of(backend), name)


class Site:
    """A server's process, and a socket that listens before it starts."""

    def __init__(self, shared, folder):
        self.shared = shared
        self.process = Process(folder / "server")
        self.socket = socket.create_server(("127.0.0.1", 0))
        self.address = f"fd://{self.socket.fileno()}"
        self.told = []
        self.variables = {}

    def start(self, *command):
        # On a reload, uWSGI starts a Python that is outside the virtual environment.
        folders = (os.environ.get("PYTHONPATH"), str(ROOT), sysconfig.get_path("purelib"))
        path = os.pathsep.join(filter(None, folders))
        env = self.shared.env | self.variables | {"PYTHONPATH": path}
        self.process.spawn(command, env=env, pass_fds=[self.socket.fileno()])

    def get(self, own):
        with closing(HTTPConnection(*self.socket.getsockname(), timeout=45)) as connection:
            connection.request("GET", "/own" if own else "/")
            return [int(word) for word in connection.getresponse().read().split()]

    def take_in_turns(self, take):
        """Returns the workers that answered. Each turn must continue where the last one ended."""
        first = len(self.told) + 1
        answers = [take(False), take(True)]
        answers += [[None, self.take_here()]]
        answers += [take(True), take(False)]
        with ThreadPoolExecutor(6) as threads:
            answers += sorted(threads.map(take, [False, True] * 12), key=lambda found: found[1])
        self.told += [number for _, number in answers]
        assert self.told[first - 1 :] == list(range(first, first + len(answers)))
        return {pid for pid, _ in answers if pid}

    def take_here(self):
        with sequencer.connect_blocking(self.shared.log, name=self.shared.name) as seq:
            return seq.next("acme", "ticket")

    def check_the_log(self):
        assert self.take_here() == len(self.told) + 1
        assert "Traceback" not in self.process.log.read_text()


@pytest.fixture
def site(shared, tmp_path):
    site = Site(shared, tmp_path)
    with site.socket:
        yield site
    site.process.kill()
    print(site.process.log.read_text())


@pytest.fixture
def writers(site):
    """With this fixture, the site has the shared writer."""
    site.variables["SEQUENCER_SHARED_WRITER"] = "true"
    with shared_writers() as writers:
        yield writers
        site.process.kill()
        print(writers.output)


def wait_for_line(file, text, times=1):
    while file.read_text().count(text) < times:
        time.sleep(0.02)


def holds_socket(pid, listener):
    links = []
    for descriptor in Path(f"/proc/{pid}/fd").iterdir():
        with suppress(FileNotFoundError):
            links.append(os.readlink(descriptor))
    return f"socket:[{os.fstat(listener.fileno()).st_ino}]" in links


def start_gunicorn(site, kind, preload):
    site.start(
        *(sys.executable, "-m", "gunicorn", "tests.api.blocking.webapp", "--no-control-socket"),
        *("--bind", site.address, "--workers", "2", "--worker-class", kind),
        *(["--preload"] if preload else []),
        *("--threads", "4" if kind == "gthread" else "1"),
    )


# Each kind of worker meets each backend, and runs with and without --preload.
@pytest.mark.parametrize(
    ("backend", "kind", "preload"),
    [
        ("sqlite", "sync", True),
        on_postgres("sync", False),
        ("sqlite", "gthread", False),
        on_postgres("gthread", True),
        ("sqlite", "gevent", False),
        on_postgres("gevent", True),
    ],
)
def test_gunicorn(site, kind, preload):
    start_gunicorn(site, kind, preload)
    site.take_in_turns(site.get)
    site.process.stop()
    site.check_the_log()
    assert "SIGKILL" not in site.process.log.read_text()


@pytest.mark.parametrize(
    ("backend", "kind", "preload"), [("sqlite", "gevent", False), on_postgres("sync", True)]
)
def test_gunicorn_keeps_its_shared_writer_through_a_reload(site, writers, kind, preload):
    start_gunicorn(site, kind, preload)
    before = site.take_in_turns(site.get)
    [writer] = writers.serving
    assert not holds_socket(writer, site.socket)
    os.kill(site.process.pid, signal.SIGHUP)
    wait_for_line(site.process.log, "Worker exiting", times=2)
    assert not before & site.take_in_turns(site.get)
    assert writers.serving == [writer]
    writers.kill()
    site.take_in_turns(site.get)
    site.process.stop()
    site.check_the_log()
    assert "SIGKILL" not in site.process.log.read_text()


@contextmanager
def uwsgi_daemon(site, folder, *options):
    """Yields a function that reloads it."""
    log, pid_file = folder / "uwsgi.log", folder / "uwsgi.pid"
    site.start(
        *(UWSGI, "--master", "--processes", "2", "--http-socket", site.address, *options),
        *("--daemonize2", log, "--pidfile2", pid_file, "--module", "tests.api.blocking.webapp"),
        "--need-app",
    )

    def reload():
        os.kill(int(pid_file.read_text()), signal.SIGHUP)
        # The master kills a worker that has not left after a minute, and says so.
        wait_for_line(log, "gracefully (RE)spawned uWSGI master")

    try:
        yield reload
    finally:
        with suppress(FileNotFoundError, ProcessLookupError):
            master = int(pid_file.read_text())
            os.killpg(os.getpgid(master), signal.SIGKILL)  # A daemon has a group of its own.
            print(log.read_text())
    site.check_the_log()
    assert "NO MERCY" not in log.read_text()
    assert "Traceback" not in log.read_text()


@pytest.mark.parametrize(
    ("backend", "threads"), [("sqlite", False), on_postgres(False), ("sqlite", True)]
)
def test_uwsgi_as_a_daemon_and_after_a_reload(site, threads, tmp_path):
    with uwsgi_daemon(site, tmp_path, *(["--enable-threads"] if threads else [])) as reload:
        before = site.take_in_turns(site.get)
        reload()
        assert not before & site.take_in_turns(site.get)


def test_uwsgi_keeps_its_shared_writer_through_a_reload(site, writers, tmp_path):
    with uwsgi_daemon(site, tmp_path) as reload:
        before = site.take_in_turns(site.get)
        [writer] = writers.serving
        assert not holds_socket(writer, site.socket)
        reload()
        assert not before & site.take_in_turns(site.get)
        assert writers.serving == [writer]
        writers.kill()
        site.take_in_turns(site.get)


def start_celery(site, folder):
    """Returns the function that has a task take a number."""
    (folder / "queue").mkdir(exist_ok=True)
    site.start(
        *(sys.executable, "-m", "celery", "--app", "tests.api.blocking.webapp:celery", "worker"),
        *("--pool", "prefork", "--concurrency", "2", "--max-tasks-per-child", "8"),
        *("--without-mingle", "--without-gossip", "--without-heartbeat"),
        *("--prefetch-multiplier", "100"),
    )

    def take(own):
        # The worker would read a message that is half written, so it is moved in afterwards.
        outbox = tempfile.mkdtemp(dir=folder)
        with celery_in(folder, outbox) as celery:
            task = celery.send_task("take", [own])
            for message in Path(outbox).iterdir():
                message.rename(folder / "queue" / message.name)
            return task.get(timeout=45, interval=0.02)

    return take


@pytest.mark.parametrize("backend", ["sqlite", on_postgres()])
def test_celery_prefork(site, tmp_path):
    assert len(site.take_in_turns(start_celery(site, tmp_path))) > 2
    site.check_the_log()


def test_celery_keeps_its_shared_writer_through_a_restart(site, writers, tmp_path):
    take = start_celery(site, tmp_path)
    before = site.take_in_turns(take)
    [writer] = writers.serving
    site.process.stop()
    assert not before & site.take_in_turns(start_celery(site, tmp_path))
    assert writers.serving == [writer]
    writers.kill()
    assert take(False)[1] == len(site.told) + 1  # A child of the pool starts the next writer.
