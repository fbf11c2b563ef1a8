import csv
import io
import json
from pathlib import Path

import pytest


@pytest.fixture
def documents(cli):
    Path("sequencer.toml").write_text('log = "sqlite:///n.db"\n[series.po]\nformat = "PO-{00}"')
    return lambda *arguments, **options: cli("documents", *arguments, **options)


def test_a_number_goes_from_definition_to_report(documents):
    define = ("define", "acme", "inv", "--format", "INV-{YYYY}-{000}", "--reset", "yearly")
    assert [documents(*define).stdout for _ in range(2)] == ["defined\n", "unchanged\n"]
    inv = ("acme", "inv", "--at", "2026-03-01")
    assert (
        documents("issue", *inv, "--object", "o:1", "--payload", "[1]").stdout == "INV-2026-001\n"
    )
    first, second = (documents("reserve", *inv).stdout.split()[0] for _ in range(2))
    assert documents("commit", "acme", second, "--object", "o:2").stdout == "INV-2026-003\n"
    documents("cancel", "acme", first, "--reason", "typo")
    assert "was cancelled" in documents("commit", "acme", first, "--object", "o:3", exits=1).stderr
    assert documents("peek", *inv).stdout == "INV-2026-002\n"
    assert json.loads(documents("find", "acme", "--object", "o:1", "--json").stdout)["payload"] == [
        1
    ]
    assert "cancelled" in documents("find", "acme", "inv", "INV-2026-002").stdout
    documents("close", "acme", "inv", "2026")
    documents("issue", *inv, exits=1)
    [report] = json.loads(documents("report", "--json").stdout)
    assert (report["committed"], report["void"]) == ([[1, 1], [3, 3]], [[2, 2, "typo"]])
    assert "2 (typo)" in documents("report", "acme").stdout
    assert len(json.loads(documents("audit", "acme", "inv", "--json").stdout)) == 7


def test_reclaim_ends_overdue_reservations(documents):
    documents("reserve", "acme", "po", "--ttl", "0.001")
    assert documents("reclaim").stdout == "1 expired, 0 committed, 0 left open\n"
    assert "MODULE:APP" in documents("reclaim", "--app", "nowhere:app", exits=2).stderr


def test_users_text_is_neither_formula_nor_markup_nor_escape_code(documents):
    documents("issue", "=1+1", "po", "--actor", "[red]x;@y\x1b[2J", "--object", " -a:1")
    row = list(csv.DictReader(io.StringIO(documents("audit", "--csv").stdout)))[-1]
    cells = (row["tenant"], row["actor"], row["object_ref"])
    assert cells == ("'=1+1", "[red]x;'@y\\x1b[2J", "' -a:1")
    assert "[red]x;@y\\x1b[2J" in documents("audit").stdout


def test_looking_and_a_dry_run_create_and_change_nothing(documents):
    Path("in.csv").write_text("tenant,series,last\nacme,po,123\n")
    for command in (("peek", "acme", "po"), ("audit",), ("report",)):
        assert "does not exist" in documents(*command, exits=2).stderr
    assert "nothing was written" in documents("import", "in.csv", "--dry-run").stdout
    assert not Path("n.db").exists()
    documents("import", "in.csv")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert documents("peek", "acme", "po").stdout == "PO-124\n"
    assert documents("peek", "new", "po").stdout == "PO-01\n"
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_wrong_series_in_the_settings_is_named(documents):
    Path("sequencer.toml").write_text('log = "memory://"\n[series.po]\nformat = "PO"')
    assert "series 'po' is refused" in documents("issue", "acme", "po", exits=1).stderr


def test_find_shows_the_object_and_the_payload_as_they_were_typed(documents):
    documents("issue", "acme", "po", "--object", "o:1", "--payload", "[1,null]")
    assert {"o:1", "[1,null]"} <= set(documents("find", "acme", "po", "PO-01").stdout.split())


def test_an_import_names_the_tenant_that_lacks_a_definition(documents):
    documents("define", "acme", "inv", "--format", "I{00}")
    Path("in.csv").write_text("tenant,series,last\nacme,inv,1\nbolt,inv,2\n")
    warning = documents("import", "in.csv").stderr
    assert "tenant 'bolt' has no series 'inv'" in warning and "next --count" in warning


@pytest.mark.parametrize("name", ["shop.py", "shop.py:app", "src/shop:app"])
def test_a_path_in_place_of_a_module_is_explained(documents, name):
    assert "shop:app for shop.py" in documents("reclaim", "--app", name, exits=2).stderr


def test_an_accountant_moves_in_voids_and_lists(documents):
    limits = ("--maximum", 9, "--valid-until", "2030-01-01", "--max-days-ahead", 0)
    yearly = ("--reset", "yearly", "--unique-within", "period")
    documents("define", "acme", "inv", "--format", "{till} {0}", *yearly, *limits)
    Path("in.csv").write_text(
        "tenant;series;number;date;object\nacme;inv;A 1;01/02/2024;order:17\n"
    )
    assert "--date-order" in documents("import", "in.csv", exits=2).stderr
    documents("import", "in.csv", "--date-order", "dmy")
    assert (
        documents("issue", "acme", "inv", "--at", "2025-03-01", "--field", "till=A").stdout
        == "A 1\n"
    )
    documents("void", "acme", "inv", "A 1", "--period", 2025, "--reason", "typo")
    assert "order:17" in documents("find", "acme", "inv", "A 1", "--period", 2024).stdout
    assert documents("numbers", "acme", "inv", "--csv").stdout.splitlines() == [
        "period,counter,value,date,status,object_ref,reason",
        "2024,1,A 1,2024-02-01,committed,order:17,imported from 'in.csv'",
        "2025,1,A 1,2025-03-01,void,,typo",
    ]
    for command in ("numbers", "audit", "report"):
        for choice in (("--period", 2024), ("--since", "2024-02-01", "--until", "2024-12-31")):
            rows = json.loads(documents(command, "acme", "inv", *choice, "--json").stdout)
            assert [row["period"] for row in rows] == ["2024"]
    documents("report", "acme", "inv", "--check")
    Path("in.csv").write_text("tenant,series,number,date\nacme,inv,A 3,2024-03-01\n")
    documents("import", "in.csv")
    documents("report", "acme", "inv", "--check", exits=1)


@pytest.mark.parametrize(
    ("names", "hint"), [(("acne", "inv"), "did you mean 'acme'"), (("acme", "in"), "mean 'inv'")]
)
def test_a_misspelt_name_gets_a_suggestion(documents, names, hint):
    documents("define", "acme", "inv", "--format", "I{00}")
    for command in ("numbers", "audit", "report"):
        assert hint in documents(command, *names).stderr
    documents("report", *names, "--check", exits=1)
    for unused in ("inv", "po"):
        assert not documents("report", "acme", unused, "--check").stderr


@pytest.mark.parametrize(
    ("reset", "period", "possible"),
    [
        ("never", "2025", False),
        ("yearly", "2025-03", False),
        ("monthly", "2025-W10", False),
        ("yearly", "2024", True),
        ("monthly", "2024", True),
        ("monthly", "2025-04", True),
    ],
)
def test_a_period_that_the_series_cannot_have_fails_the_check(documents, reset, period, possible):
    documents("define", "acme", "inv", "--format", "{YYYY}{MM}-{00}", "--reset", reset)
    documents("issue", "acme", "inv", "--at", "2025-03-05")
    report = documents("report", "acme", "inv", "--period", period, "--check", exits=1 - possible)
    assert ("--since and --until" in report.stderr) != possible


def test_an_export_comes_in_with_a_summary(documents):
    Path("in.csv").write_text(
        "No.,Issued,State\nPO-01,2025-03-31 20:00,Paid\nPO-02,45748,Voided\nPO-02-A,45749,Paid\n"
        "Total,,\n"
    )
    command = ["import", "in.csv", "--tenant", "acme", "--series", "po", "--skip-irregular"]
    assert "--column number=No." in documents(*command, exits=2).stderr
    assert "NAME=HEADER" in documents(*command, "--column", "No.", exits=2).stderr
    command += ["--timezone", "America/Chicago", "--column", "number=No."]
    command += ["--column", "date=Issued", "--column", "status=State"]
    summary = [
        "The documents run from 2025-04-01 to 2025-04-01.",
        "Status 'Paid': 1 taken as committed.",
        "Status 'Voided': 1 taken as void.",
        "Lines passed over as totals, headings or footers: 5.",
        "Line 4 is left out: 'PO-02-A' fits no format.",
    ]
    preview = documents(*command, "--dry-run", "--json")
    assert [row["documents"] for row in json.loads(preview.stdout)] == [2]
    assert preview.stderr.splitlines()[-5:] == summary
    assert documents(*command).stdout.splitlines()[-5:] == summary
    assert documents("peek", "acme", "po").stdout == "PO-03\n"
