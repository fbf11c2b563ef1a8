"""The user's App and hooks in the writer."""

import importlib
import os
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from textwrap import dedent

import pytest

import sequencer
from tests.api.blocking.programs import output_of
from tests.api.shared_writer.waiting import wait_until

SHOP = """
    import sequencer
    app = sequencer.App({"shop": {"order": 100}})
    def alert(finding): ...
    if sequencer.api.shared_writer.keeper.SharedWriter.is_this_process:
        # A project may silence the loggers that exist, and start a thread that never ends.
        import logging.config, threading
        logging.config.dictConfig({"version": 1})
        threading.Thread(target=threading.Event().wait).start()
"""
HANDLERS = """
    import asyncio, os, pathlib, time
    from writers_shop import app
    from writers_prefix import PREFIX
    @app.command("order")
    async def order(tx, payload):
        if payload == "slowly":
            pathlib.Path(__file__).with_name("begun").touch()
            time.sleep(600)
        if payload == "in a thread":
            await asyncio.to_thread(time.sleep, 600)
        return [f"{PREFIX}{await tx.next('order')}", os.getpid()]
"""


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield lambda name, text: (tmp_path / f"writers_{name}.py").write_text(dedent(text))
    for name in [name for name in sys.modules if name.startswith("writers_")]:
        del sys.modules[name]


@pytest.fixture
def shop(write):
    write("shop", SHOP)
    write("prefix", "PREFIX = 'A-'")
    write("handlers", HANDLERS)
    importlib.invalidate_caches()
    importlib.import_module("writers_handlers")
    return importlib.import_module("writers_shop")


def test_handlers_run_in_the_writer_and_new_code_gets_a_new_one(writers, connect, shop, write):
    def order():
        return connect(app=shop.app, alert_hook=shop.alert).execute("acme", "order").result

    number, writer = order()
    assert (number, [writer]) == ("A-100", writers.serving)
    assert order() == ["A-101", writer]
    write("prefix", "PREFIX = 'B-'")
    assert order()[0] == "B-102"
    wait_until(lambda: not writers.is_running(writer))
    assert "writers_prefix.py has changed" in writers.output


def test_a_thread_that_never_returns_does_not_keep_a_writer_alive(writers, connect, shop, write):
    hurried = """
        from sequencer.server.shared_writer import running
        running._LOOK_SECONDS, running._STUCK_SECONDS, PREFIX = 0.05, 1, ""
    """
    write("prefix", hurried)
    with pytest.raises(sequencer.HandlerTimeout):
        connect(app=shop.app, handler_timeout_seconds=0.05).execute("a", "order", "in a thread")
    [writer] = writers.serving
    for socket in writers.folder.glob("*.sock"):
        socket.unlink()  # The manual gives this as the way to end all writers.
    wait_until(lambda: not writers.is_running(writer))
    assert "most recent call first" in writers.output


def test_a_command_that_an_import_does_not_register_is_refused(connect, shop):
    @shop.app.command("late")
    async def late(tx, payload): ...

    late.__module__ = "writers_shop"
    with pytest.raises(sequencer.InvalidInput, match=r"lacks the command 'late'.*top level"):
        connect(app=shop.app).next("acme", "ticket")


def test_a_successor_that_cannot_start_says_nothing_of_the_call_under_way(
    writers, connect, shop, write, tmp_path
):
    seq = connect(app=shop.app)
    with ThreadPoolExecutor(1) as thread:
        call = thread.submit(seq.execute, "acme", "order", "slowly")
        wait_until((tmp_path / "begun").exists)
        write("prefix", "1 / 0")
        os.kill(*writers.serving, signal.SIGKILL)
    with pytest.raises(sequencer.OutcomeUnknown, match="cannot import the App"):
        call.result()
    with pytest.raises(sequencer.InvalidInput, match="the import raised ZeroDivisionError"):
        seq.next("acme", "ticket")


def test_broken_code_is_refused_with_the_file_that_has_its_traceback(writers, connect, shop, write):
    write("prefix", "PREFIX = (")
    with pytest.raises(sequencer.InvalidInput, match="SyntaxError") as refusal:
        connect(app=shop.app).next("acme", "ticket")
    assert f"traceback in {writers.folder / 'sequencer.log'}" in str(refusal.value)
    assert "top level" not in str(refusal.value)
    assert "PREFIX = (" in writers.output


def test_an_app_that_an_import_does_not_make_is_refused(connect, write):
    write("lazy", "")
    importlib.invalidate_caches()
    importlib.import_module("writers_lazy").app = app = sequencer.App()
    with pytest.raises(sequencer.InvalidInput, match=r"writers_lazy:app is no App.*top level"):
        connect(app=app).next("acme", "ticket")


def test_an_app_in_the_main_script_is_refused(writers, url):
    program = """
        import sys, sequencer
        app = sequencer.App()
        try:
            sequencer.connect_blocking(sys.argv[1], app=app, shared_writer=True).next("a", "b")
        except sequencer.InvalidInput as error:
            print(error)
    """
    assert "cannot import the App" in " ".join(output_of(program, url))


def test_the_module_of_an_app_may_use_django_and_take_a_number(writers, url, write, tmp_path):
    write("settings", "INSTALLED_APPS = ['django.contrib.contenttypes']")
    write(
        "site",
        f"""
        import sequencer
        from django.contrib.contenttypes.models import ContentType
        app = sequencer.App()
        seq = sequencer.connect_blocking({url!r}, app=app, shared_writer=True)
        seq.next("acme", "imports")
        """,
    )
    program = """
        import os, sys, django
        sys.path.append(sys.argv[1])
        os.environ["DJANGO_SETTINGS_MODULE"] = "writers_settings"
        django.setup()
        from writers_site import seq
        print(seq.next("acme", "ticket"))
    """
    assert output_of(program, tmp_path) == ["1"]
    assert len(writers.serving) == 1
