"""What a person sees: tables, help, summaries and refusals."""

import json
import re
import sqlite3
from contextlib import closing
from pathlib import Path

import typer
from typer.testing import CliRunner

import sequencer
from sequencer.cli import app
from sequencer.cli.table import Table

LOG = ("--log", "sqlite:///a.db")


def commands(command, *path):
    yield path, command
    for name, each in getattr(command, "commands", {}).items():
        yield from commands(each, *path, name)


def test_help_at_80_columns_cuts_no_option_and_no_summary(cli):
    for path, command in commands(typer.main.get_command(app)):
        text = cli(*path, "--help", COLUMNS="80").stdout
        flags = {flag for each in command.params for flag in each.opts if flag.startswith("--")}
        assert flags <= set(text.replace(",", " ").split()), path
        assert "…" not in text, path
        assert "..." not in re.split("[Cc]ommands:|$", text, maxsplit=1)[1], path


def test_help_lists_each_command_once_and_the_everyday_ones_first(cli):
    _, sections = cli("--help").stdout.split("Everyday commands:")
    everyday, *others = [re.findall(r"^  (\w+)", each, re.M) for each in sections.split("\n\n")]
    assert everyday[:2] == ["next", "documents"] and "resume" in others[-1]
    listed = [name for names in (everyday, *others) for name in names]
    assert sorted(listed) == sorted(typer.main.get_command(app).commands)


def test_a_table_repeats_its_headings_only_when_the_layout_changes():
    table = Table(["detail", "n", "actor"], None)
    assert list(table.lines([["a", "10", ""]])) == ["n   detail", "10  a"]
    assert list(table.lines([["a much longer one", "2", ""]])) == ["2   a much longer one"]
    assert list(table.lines([["b", "3", "日本"]])) == ["n   actor  detail", "3   日本   b"]


def test_a_row_too_wide_for_the_screen_breaks_between_cells():
    lines = Table(["a", "b", "c"], 12).lines([["12345", "12345", "123"]])
    assert list(lines) == ["a      b\n    c", "12345  12345\n    123"]


def test_a_long_import_prints_a_summary_and_json_lists_every_row(cli):
    def run(rows, *flags):
        lines = [f"t{n},po,5" for n in range(rows)]
        Path("in.csv").write_text("\n".join(["tenant,series,last", *lines]))
        return cli("documents", "import", "in.csv", *LOG, *flags).stdout

    assert len(run(50).splitlines()) == 51
    assert run(60, "--dry-run").startswith("60 rows: 10 to raise, 50 that far already.")
    assert run(60).startswith("60 rows: 10 raised, 50 that far already.")
    assert len(json.loads(run(60, "--json"))) == 60


def test_a_refused_definition_is_printed_once(cli):
    said = cli("documents", "define", "acme", "po", "--format", "PO", *LOG, exits=1).stderr
    [line] = said.splitlines()
    assert line.startswith("error: series 'po' is refused")


def test_a_stopped_partition_is_printed_once(cli):
    for _ in range(3):
        cli("next", "acme", "ticket", *LOG)
    with closing(sqlite3.connect("a.db")) as database, database:
        database.execute('DELETE FROM plog WHERE "offset" = 3')
    done = cli("next", "acme", "ticket", *LOG, "--json", exits=1)
    assert done.stderr.count(json.loads(done.stdout)["error"]["message"]) == 1


def test_the_shell_completes_commands_and_options(cli):
    def complete(words):
        place = str(len(words.split()) - 1)
        asked = {"_SEQUENCER_COMPLETE": "complete_bash", "COMP_WORDS": words, "COMP_CWORD": place}
        return CliRunner().invoke(app, env=asked, prog_name="sequencer").stdout.split()

    assert "--install-completion" in cli("--help").stdout
    assert complete("sequencer docu") == ["documents"]
    assert complete("sequencer documents define --chrono") == ["--chronological"]


def test_the_version_is_the_packages(cli):
    assert cli("--version").stdout == f"{sequencer.__version__}\n"


def test_next_starts_at_the_first_value_that_the_app_declares(cli):
    kinds = {"shop": {"order": 1000}, "depot": {"order": 500}}
    Path("two_kinds.py").write_text(f"import sequencer\napp = sequencer.App({kinds})")
    order = ("order", "--app", "two_kinds:app", *LOG)
    assert cli("next", "acme", *order, "--kind", "shop").stdout == "1000\n"
    assert cli("next", "bolt", *order, "--kind", "depot").stdout == "500\n"
    assert "kind" in cli("next", "acme", *order, exits=2).stderr
