"""The runbook's commands, as an operator types them."""

import asyncio
import gzip
import json
import subprocess
import sys

import pytest

from sequencer.cli import inspecting, progress
from tests.recovery import harm
from tests.storage_adapters.test_kafka import Operator


@pytest.fixture
def run(cli, deployment):
    flags = ["--log", deployment.log, "--store", deployment.store, "--name", deployment.name]
    return lambda *arguments, **more: cli(*flags, *arguments, **more)


def test_every_command_prints_json_and_text(run, cli, deployment):
    asyncio.run(harm.fill(deployment, 3))

    def ask(*arguments):
        return json.loads(run(*arguments, "--json").stdout)

    [status] = ask("status")
    assert (status["head"], status["checkpoint"], status["lag"]) == (3, 3, 0)
    assert status["head_digest"] in run("status").stdout
    assert "clean: 3 events" in run("verify", "--head", status["head_digest"]).stdout
    assert ask("verify")["events"] == 3
    assert ask("replay", "--from-offset", 2)[0]["first"] == 2
    assert ask("rebuild")[0]["checkpoint"] == 3
    assert ask("resume", "--reason", "a trial") == []
    assert ask("export", "backup.jsonl") == {"events": 3}
    assert "3 events written" in cli("import", "backup.jsonl", "--log", "sqlite:///in.db").stdout
    assert ask("log", "get", 2)["result"] == ask("log", "next", 1)["result"] == 2
    assert ask("log", "first")["result"] == ask("log", "previous", 2)["result"] == 1
    assert ask("log", "count") == {"count": ask("log", "statistics")["events"]} == {"count": 3}
    assert run("log", "range", 2).stdout.count("ticket=") == 2
    assert "ticket=3" in run("log", "last", "--workspace", "acme").stdout
    assert "no such event" in run("log", "get", 9, exits=1).stdout
    assert ask("copy", "--to-log", "sqlite:///new.db", "--seal")["sealed"]
    assert "is sealed" in run("next", "acme", "ticket", exits=1).stderr


def test_commands_that_read_change_neither_log_nor_store(run, cli, deployment):
    flags = ["--log", deployment.log, "--name", deployment.name, "--store", "memory://"]
    cli(*flags, "next", "acme", "ticket", SEQUENCER_PARTITIONS="1")
    for command in (
        "status",
        "verify",
        "replay --from-offset 1 --dry-run",
        "resume --reason trial --margin 5 --dry-run",
        "export backup.jsonl",
        "copy --to-log sqlite:///new.db",
        "log statistics",
    ):
        run(*command.split())
    [status] = json.loads(run("status", "--json").stdout)
    assert (status["head"], status["checkpoint"]) == (1, 0)


def test_a_missing_log_is_an_error_and_stays_missing(run, tmp_path):
    for command in (
        "status",
        "verify",
        "rebuild",
        "replay --from-offset 1",
        "resume --reason trial",
        "export backup.jsonl",
        "copy --to-log sqlite:///new.db",
        "skip --partition 0 --position 0 --reason trial",
        "log last",
    ):
        assert "check the" in run(*command.split(), exits=2).stderr
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("deployment", ["sqlite"], indirect=True)
class TestOnSqlite:
    def test_from_a_cut_tail_to_the_next_number(self, run, deployment, tmp_path):
        asyncio.run(harm.fill(deployment))
        harm.delete(deployment, 8)
        before = {path: path.read_bytes() for path in tmp_path.iterdir()}
        assert "mismatch" in run("status", exits=1).stdout
        assert "cut_tail" in run("verify", exits=1).stdout
        assert "1 more findings" in run("verify", "--limit", 0, exits=1).stdout
        logged = json.loads(run("verify", "--log-format", "json", exits=1).stderr)
        assert (logged["level"], logged["kind"], logged["count"]) == ("warning", "cut_tail", 3)
        assert "8 to 10" in run("resume", "--reason", "old backup", "--dry-run").stdout
        run("replay", "--from-offset", 1, "--dry-run", exits=1)
        assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
        assert "sequencer resume" in run("rebuild", exits=1).stderr
        assert "--margin" in run("resume", "--reason", "old backup", exits=2).stderr
        resumed = run("resume", "--reason", "old backup", "--margin", 10)
        assert "needs" not in resumed.stdout and "starts again from its first" in resumed.stderr
        assert "again with --margin" in run("resume", "--reason", "restored").stderr
        assert "1 explained" in run("verify").stdout
        assert run("next", "acme", "ticket").stdout == "21\n"

    def test_an_export_is_piped_into_an_import(self, deployment, tmp_path):
        asyncio.run(harm.fill(deployment))

        def run(*arguments, **more):
            command = [sys.executable, "-m", "sequencer", "--name", deployment.name, *arguments]
            return subprocess.run(command, capture_output=True, check=True, **more)

        packed = gzip.compress(run("export", "-", "--log", deployment.log).stdout)
        imported = run("import", "-", "--log", f"sqlite:///{tmp_path}/in.db", input=packed)
        assert b"10 events written" in imported.stdout
        assert b"can repeat" in imported.stderr

    def test_an_import_of_a_folder_names_its_url(self, run, tmp_path):
        assert tmp_path.as_uri() in run("import", tmp_path, exits=2).stderr

    def test_a_margin_counts_from_the_apps_first_value(self, run, deployment):
        asyncio.run(harm.fill(deployment))
        run("resume", "--reason", "old backup", "--margin", 50, "--app", "tests.support.shop:app")
        assert run("next", "acme", "order").stdout == "1050\n"

    def test_a_deleted_store_is_rebuilt(self, cli, deployment, tmp_path):
        flags = ["--log", deployment.log, "--store", "sqlite:///store.db"]
        cli(*flags, "next", "acme", "ticket")
        (tmp_path / "store.db").unlink()
        cli(*flags, "status", exits=2)
        assert "rebuilt to offset 1" in cli(*flags, "rebuild").stdout

    def test_an_alert_hook_is_found_in_the_working_folder(self, run, deployment, tmp_path):
        asyncio.run(harm.fill(deployment))
        harm.delete(deployment, 8)
        (tmp_path / "pager.py").write_text("def page(finding): print('paged:', finding.kind)")
        paged = run("verify", exits=1, SEQUENCER_ALERT_HOOK="pager:page")
        assert "paged: cut_tail" in paged.stdout

    def test_control_characters_are_spelt_out(self, run, deployment):
        asyncio.run(harm.fill(deployment, workspace="a\x1b[2J\nb"))
        harm.delete(deployment, 3, 3)
        shown = [
            run("verify", exits=1),
            run("resume", "--reason", "why\x1b[2J", "--margin", 1),
            *(run(*command) for command in (["verify"], ["log", "range"], ["log", "first"])),
        ]
        assert not any("\x1b" in each.output for each in shown)
        assert "a\\x1b[2J\\nb#1" in shown[-1].stdout

    def test_watch_prints_again(self, run, deployment, monkeypatch):
        asyncio.run(harm.fill(deployment))
        printed = []

        def interrupt_at_the_third(found):
            printed.append(found)
            if len(printed) == 3:
                raise KeyboardInterrupt

        monkeypatch.setattr(inspecting, "_WATCH_SECONDS", 0)
        monkeypatch.setattr(inspecting, "say_json", interrupt_at_the_third)
        run("status", "--watch", "--json", exits=130)

    @pytest.mark.parametrize(
        "command",
        [
            "verify --head 0:1:abc",
            "verify --partition 1",
            "verify --from-offset 5 --to-offset 4",
            "replay --from-offset 0",
            "resume --reason x",
            "resume --reason trial --margin 1000001",
            "skip --partition 0 --position 0 --reason trial",
            "copy --to-log sqlite:///new.db --partitions 0",
            "copy --to-log new.db",
            "export no/folder.jsonl",
            "import nothing.jsonl",
            f"log get {2**64}",
        ],
    )
    def test_a_wrong_call_exits_with_2(self, run, deployment, command, tmp_path):
        asyncio.run(harm.fill(deployment, 1))
        assert run(*command.split(), exits=2).stderr.startswith("error: ")
        assert [path.name for path in tmp_path.iterdir()] == ["numbers.db"]


@pytest.mark.servers
@pytest.mark.parametrize("deployment", ["kafka"], indirect=True)
def test_a_foreign_record_is_found_and_skipped(run, deployment):
    async def meddle():
        await harm.fill(deployment, 1)
        await Operator(deployment.log, deployment.name).produce(b"hello")

    asyncio.run(meddle())
    status = run("status", exits=1)
    assert "unreadable" in status.stdout
    assert "`sequencer verify` tells why" in status.stderr
    assert "sequencer skip --partition 0 --position 1" in run("verify", exits=1).stdout
    run("skip", "--partition", 0, "--position", 1, "--reason", "wrong topic")
    assert run("next", "acme", "ticket").stdout == "2\n"
    run("verify")


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_in_a_terminal_only(terminal, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setenv("TERM", "xterm")
    with progress.ProgressBar() as bar:
        bar("reading [bold]", 5, 10)
    assert ("reading [bold]" in capsys.readouterr().err) == terminal
