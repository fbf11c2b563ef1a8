"""Who starts a writer, who finds it, and what is refused."""

import fcntl
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import psycopg
import pytest

import sequencer
from sequencer.api.connection import open_connection
from sequencer.api.settings import ConnectSettings
from sequencer.api.shared_writer import keeper
from sequencer.api.shared_writer.folder import private_folder
from sequencer.api.shared_writer.orders import make_plan
from sequencer.api.transports.http.wire import CannotStart, NotSent
from storage_adapters.ports import Access
from storage_adapters.urls import redact
from tests.api.blocking.programs import output_of
from tests.api.shared_writer.waiting import wait_until

SIXTEEN_AT_ONCE = """
    import os, sys, sequencer
    seq = sequencer.connect_blocking(sys.argv[1], name=sys.argv[2], shared_writer=True)
    for _ in range(16):
        if not os.fork():
            os.write(1, b" ".join(b"%d" % seq.next("acme", "ticket") for _ in range(20)) + b" ")
            os._exit(0)
    for _ in range(16):
        assert os.wait()[1] == 0
"""


@pytest.mark.servers
def test_sixteen_processes_start_one_writer_with_three_connections(writers, url_of, name):
    url = url_of("postgres")
    url += f"{'&' if '?' in url else '?'}application_name={name}"
    assert sorted(map(int, output_of(SIXTEEN_AT_ONCE, url, name))) == list(range(1, 321))
    assert (len(writers.serving), writers.output.count("has started")) == (1, 1)
    assert f"has started on {redact(url)}\n" in writers.output
    with psycopg.connect(url_of("postgres")) as database:
        query = "SELECT count(*) FROM pg_stat_activity WHERE application_name = %s"
        assert 1 <= database.execute(query, [name]).fetchone()[0] <= 3


async def test_blocking_async_and_command_line_share_a_writer(writers, connect, url, monkeypatch):
    series = {"invoice": {"format": "INV-{000}", "valid_until": "2999-01-01"}}
    assert connect(series=series).documents.issue("acme", "invoice").value == "INV-001"
    monkeypatch.chdir(Path(url.removeprefix("sqlite:///")).parent)
    relative = "sqlite:///numbers.db"
    async with sequencer.connect(relative, shared_writer=True, series=series, create=False) as seq:
        assert (await seq.documents.issue("acme", "invoice")).value == "INV-002"
    Path("sequencer.toml").write_text(
        f'log = "{relative}"\nshared_writer = true\n'
        '[series.invoice]\nformat = "INV-{000}"\nvalid_until = 2999-01-01'
    )
    command = [sys.executable, "-m", "sequencer", "next", "acme", "ticket"]
    assert subprocess.check_output(command) == b"1\n"
    assert writers.output.count("has started") == 1


@pytest.mark.parametrize("spawn", ["gevent.spawn", "gevent.get_hub().threadpool.spawn"])
def test_under_gevent_a_greenlet_or_a_real_thread_starts_the_writer(writers, url, spawn):
    program = f"""
        from gevent import monkey
        monkey.patch_all()
        import subprocess, sys, gevent, sequencer
        subprocess.check_call(["true"])  # From now on, gevent collects every child that ends.
        seq = sequencer.connect_blocking(sys.argv[1], shared_writer=True)
        print({spawn}(seq.next, "acme", "ticket").get(), seq.next("acme", "ticket"))
    """
    assert output_of(program, url) == ["1", "2"]
    assert len(writers.serving) == 1


def test_a_writer_keeps_nothing_of_its_starter(writers, connect, tmp_path, monkeypatch):
    (tmp_path / "uvloop.py").write_text("1 / 0")
    monkeypatch.setattr(sys, "path", [os.path.abspath(each) for each in sys.path])
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "executable", "/usr/bin/uwsgi")
    monkeypatch.setattr(time, "time_ns", lambda: 1)  # As under freezegun.
    ours, theirs = socket.socketpair()
    with ours, theirs:
        theirs.set_inheritable(True)
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
        try:
            connect(series={key: {"format": "{0}"} for key in "ab"}).next("acme", "ticket")
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        theirs.close()
        ours.settimeout(5)
        assert ours.recv(1) == b""
    [writer] = writers.serving
    assert os.readlink(f"/proc/{writer}/fd/0") == os.devnull
    assert "numbers.db" not in Path(f"/proc/{writer}/cmdline").read_text()
    assert os.getsid(writer) != os.getsid(0)
    for pid in (writer, os.getsid(writer)):  # The second has forked the writer.
        with pytest.raises(ChildProcessError):
            os.waitpid(pid, os.WNOHANG)
    assert writers.folder.stat().st_mode & 0o777 == 0o700
    assert "SigBlk:\t0000000000000000" in Path(f"/proc/{writer}/status").read_text()
    assert " WARNING " in (writers.folder / "sequencer.log").read_text()


def test_time_limits_of_years_are_served(connect):
    for number in (1, 2):  # The second connection finds a writer, and asks whether it answers.
        seq = connect(timeout_seconds=1e9, handler_timeout_seconds=1e9)
        assert seq.next("acme", "ticket") == number


async def test_a_connection_that_only_reads_starts_no_writer(writers, url):
    async with sequencer.connect(url) as seq:
        await seq.next("acme", "ticket")
    async with open_connection(Access.READ, url, shared_writer=True) as seq:
        assert await seq.last_value("acme", "ticket") == 1
    assert not writers.output


def key_of(log="postgresql://db/shop", store=None, app=None, **settings):
    return make_plan(log, store, app, ConnectSettings.parse(settings)).key


def test_the_key_changes_with_all_that_changes_the_numbers(monkeypatch, tmp_path):
    usual = key_of()
    monkeypatch.setenv("WORKER_NUMBER", "7")
    assert key_of(create=False, cache_size=100_000, token="for the server only") == usual
    keys = [
        usual,
        key_of("postgresql://db/other"),
        key_of(store="redis://cache"),
        key_of(name="other"),
        key_of(series={"invoice": {"format": "A-{0}"}}),
        key_of(series={"invoice": {"format": "B-{0}"}}),
        key_of(alert_hook="shop:alert"),
    ]
    monkeypatch.setenv("WORKER_NUMBER", "8")
    keys.append(key_of(alert_hook="shop:alert"))
    monkeypatch.setenv("GUNICORN_PID", "8")
    assert key_of(alert_hook="shop:alert") == keys[-1]
    monkeypatch.setenv("LISTENERS", "8")
    keys.append(key_of(alert_hook="shop:alert"))
    for release in (tmp_path / "old", tmp_path / "new"):
        (release / "shop").mkdir(parents=True)
        (release / "shop/__init__.py").touch()
        monkeypatch.syspath_prepend(release)
        keys.append(key_of(alert_hook="shop:alert"))
    for variable in ("PGPORT", "AWS_PROFILE"):
        monkeypatch.setenv(variable, "5433")
        keys.append(key_of())
    monkeypatch.setattr(socket, "gethostname", lambda: "another container")
    keys.append(key_of())
    monkeypatch.setattr(sequencer, "__version__", "9.0")
    keys.append(key_of())
    assert len(set(keys)) == len(keys)


@pytest.mark.parametrize(
    ("log", "settings"),
    [
        ("sqlite:///{folder}/missing.db", {"create": False}),
        ("sqlite:///{folder}/numbers.db", {"cache_size": 0}),
        (Path("numbers.db"), {}),
        ("postgresql://shop:secret@%2Fnowhere/shop", {}),
    ],
)
async def test_a_wrong_url_or_setting_raises_what_it_raises_without(
    writers, connect, tmp_path, log, settings
):
    log = log.format(folder=tmp_path) if isinstance(log, str) else log
    with pytest.raises(sequencer.SequencerError) as usual:
        await sequencer.connect(log, **settings)
    with pytest.raises(sequencer.SequencerError) as shared:
        if "postgresql" in str(log):
            await sequencer.connect(log, shared_writer=True, **settings)
        else:
            connect(log, **settings).next("acme", "ticket")
    assert (shared.type, str(shared.value)) == (usual.type, str(usual.value))
    assert "secret" not in writers.output
    assert not writers.serving


@pytest.mark.servers
def test_a_wrong_password_raises_what_it_raises_without_and_is_not_logged(writers, connect, url_of):
    url = f"postgresql://postgres:hunter2@{url_of('postgres').partition('@')[2]}"
    with pytest.raises(sequencer.StorageError, match="password authentication") as usual:
        sequencer.connect_blocking(url).next("acme", "ticket")
    with pytest.raises(sequencer.StorageError) as shared:
        connect(url).next("acme", "ticket")
    assert (shared.type, str(shared.value)) == (usual.type, str(usual.value))
    assert "password authentication" in writers.output
    assert "hunter2" not in writers.output + str(shared.value)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"trust_level": 2}, "cannot serve trust level 2.*use level 1"),
        ({"log": "memory://"}, "cannot serve memory://.*use sqlite"),
        ({"alert_hook": lambda finding: None}, "cannot import `alert_hook`.*top level"),
        ({"kafka_token_provider": "__main__:token"}, "cannot import `kafka_token_provider`"),
        ({"app": sequencer.App()}, "cannot import the App.*top level of a module"),
    ],
)
def test_what_a_writer_cannot_serve_is_refused_before_one_starts(
    writers, connect, arguments, message
):
    with pytest.raises(sequencer.InvalidInput, match=message):
        connect(**arguments).next("acme", "ticket")
    assert not list(writers.folder.iterdir())


def test_a_missing_python_is_named(connect, monkeypatch):
    for name in ("executable", "prefix", "base_exec_prefix"):
        monkeypatch.setattr(sys, name, "/nowhere")
    with pytest.raises(sequencer.InvalidInput, match=r"no /nowhere/bin/python3.*sequencer serve"):
        connect().next("acme", "ticket")


def test_a_missing_extra_is_named(connect, tmp_path, monkeypatch):
    (tmp_path / "uvloop.py").write_text("raise ModuleNotFoundError(name='uvloop')")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(sequencer.InvalidInput, match=r"needs uvloop: .*plog-sequencer\[serve\]"):
        connect().next("acme", "ticket")


@pytest.mark.parametrize("flaw", ["open to others", "a link", "another user's"])
def test_a_folder_that_others_could_use_is_refused(writers, connect, tmp_path, monkeypatch, flaw):
    if flaw == "open to others":
        writers.folder.chmod(0o711)
    elif flaw == "a link":
        writers.folder.rmdir()
        writers.folder.symlink_to(tmp_path)
    else:
        other = os.geteuid() + 1
        writers.folder.with_name(f"sequencer-{other}").mkdir(0o700)
        monkeypatch.setattr(os, "geteuid", lambda: other)
    with pytest.raises(sequencer.AccessDenied, match=r"only user \d+ can use.*TMPDIR"):
        connect().next("acme", "ticket")


def test_a_temporary_folder_that_is_too_long_for_a_socket_is_not_used(monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", "/long" * 20)
    monkeypatch.setattr(Path, "mkdir", lambda *_: None)
    monkeypatch.setattr("sequencer.api.shared_writer.folder.is_private", lambda _: True)
    assert private_folder().parent == Path("/tmp")


def test_only_a_connection_that_was_open_waits_for_a_log_that_is_down(writers, url, monkeypatch):
    def fail(*_):
        raise sequencer.Unavailable("down")

    monkeypatch.setattr(keeper, "start_writer", fail)
    writer = keeper.SharedWriter(url, None, None, {})
    with pytest.raises(CannotStart):
        writer.find(1)
    writer.has_served = True
    with pytest.raises(NotSent, match="down"):
        writer.find(1)


def test_a_fork_during_a_start_does_not_keep_the_lock(writers, url, monkeypatch):
    inherited, try_lock = [], keeper._try_lock
    monkeypatch.setattr(
        keeper, "_try_lock", lambda fd: inherited.append(os.dup(fd)) or try_lock(fd)
    )
    monkeypatch.setattr(keeper, "start_writer", lambda *_: None)
    with pytest.raises(NotSent):
        keeper.SharedWriter(url, None, None, {}).find(1)
    [file] = writers.folder.glob("*.lock")
    with open(*inherited), file.open() as lock:
        assert try_lock(lock.fileno())


def test_a_slow_starter_is_waited_for_but_a_frozen_one_is_not(writers, url, monkeypatch):
    starts = []
    monkeypatch.setattr(keeper, "start_writer", lambda *arguments: starts.append(arguments))

    def count_starts():
        with pytest.raises(NotSent):
            keeper.SharedWriter(url, None, None, {}).find(0.1)
        return len(starts)

    assert count_starts() == 1
    [file] = writers.folder.glob("*.lock")
    with file.open() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        os.utime(file, (0, time.time() + 60))
        assert count_starts() == 1
        os.utime(file, (0, time.time() - 60))
        assert count_starts() == 2


def test_a_writer_that_hangs_while_it_starts_is_killed(writers, connect, tmp_path, monkeypatch):
    (tmp_path / "uvloop.py").write_text("import time; time.sleep(600)")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("sequencer.api.transports.http.transport._KEPT_EXTRA_SECONDS", 0)
    with pytest.raises(sequencer.Unavailable, match=r"did not start in 1 s; see .*sequencer.log"):
        connect(timeout_seconds=1).next("acme", "ticket")
    everyone = [int(entry.name) for entry in Path("/proc").glob("[0-9]*")]
    wait_until(lambda: not any(map(writers.is_running, everyone)))
