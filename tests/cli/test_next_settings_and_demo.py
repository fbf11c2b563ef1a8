import json
from pathlib import Path

import pytest

import sequencer
from sequencer.cli.demo import audit

LOG = ("--log", "sqlite:///a.db")


def test_next_prints_the_number_wherever_the_options_stand(cli):
    assert cli("next", "acme", "ticket", *LOG).stdout == "1\n"
    assert cli(*LOG, "next", "acme", "ticket", "--idempotency-key", "k").stdout == "2\n"
    repeated = cli("next", "acme", "ticket", "--idempotency-key", "k", "--json", *LOG)
    assert json.loads(repeated.stdout) == {"workspace": "acme", "sequence": "ticket", "number": 2}


@pytest.mark.parametrize("series", ["defined", "in_settings", "simple"])
def test_next_warns_of_a_series_with_that_name_and_leaves_it_alone(cli, series):
    Path("sequencer.toml").write_text('[series.in_settings]\nformat = "S-{0}"')
    with sequencer.connect_blocking("sqlite:///a.db") as seq:
        seq.documents.define("acme", "defined", format="D-{0}")
        seq.documents.next_sequence("simple", "acme")
    done = cli("next", "acme", series, *LOG)
    assert done.stdout == "1\n"
    assert done.stderr.startswith(f"warning: '{series}' is also a series of 'acme'")
    assert "`sequencer documents issue`" in done.stderr
    assert cli("log", "count", *LOG).stdout == "3\n"


def test_next_is_silent_where_the_workspace_has_no_such_series(cli):
    cli("documents", "define", "acme", "invoice", "--format", "INV-{0}", *LOG)
    for names in (("acme", "ticket"), ("bolt", "invoice"), ("acme", "x" * 255)):
        done = cli("next", *names, *LOG)
        assert (done.stdout, done.stderr) == ("1\n", "")


def test_a_refusal_exits_1_and_a_wrong_call_2(cli):
    assert "SEQUENCER_LOG" in cli("next", "acme", "ticket", exits=2).stderr
    assert "is empty" in cli("next", "", "ticket", *LOG, exits=2).stderr
    assert list(Path().iterdir()) == []
    cli("next", "acme", "a", "--idempotency-key", "k", *LOG)
    refused = cli("next", "acme", "b", "--idempotency-key", "k", "--json", *LOG, exits=1)
    assert json.loads(refused.stdout)["error"]["code"] == "idempotency_conflict"


def test_flags_win_over_the_environment_and_that_over_the_file(cli):
    Path("sequencer.toml").write_text('log = "sqlite:///file.db"')
    cli("next", "acme", "ticket", *LOG, SEQUENCER_LOG="sqlite:///env.db")
    assert [path.name for path in Path().glob("*.db")] == ["a.db"]
    cli("next", "acme", "ticket", SEQUENCER_LOG="sqlite:///env.db", SEQUENCER_CACHE_SIZE="5")
    assert not Path("file.db").exists()
    cli("next", "acme", "ticket")
    assert Path("file.db").exists()


def test_a_relative_database_lies_beside_its_settings_file(cli):
    Path("etc").mkdir()
    Path("etc/s.toml").write_text('log = "sqlite:///n.db"')
    cli("next", "acme", "ticket", "--config", "etc/s.toml")
    assert Path("etc/n.db").exists()


def test_certificates_lie_beside_it_too_and_hosts_may_be_a_list(tmp_path):
    (tmp_path / "s.toml").write_text(
        'log = "memory://"\ntls_ca_file = "ca.pem"\ntls_cert_file = "/etc/a.pem"\n'
        'allowed_hosts = ["a.example", "b"]'
    )
    assert sequencer.load_settings(tmp_path / "s.toml") == {
        "log": "memory://",
        "tls_ca_file": str(tmp_path / "ca.pem"),
        "tls_cert_file": "/etc/a.pem",
        "allowed_hosts": "a.example,b",
    }


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_the_settings_file_may_be_saved_as_windows_saves_it(cli, encoding):
    Path("sequencer.toml").write_text('\r\nLog = "sqlite:///é.db"\r\nTrust-Level = 1', encoding)
    cli("next", "acme", "ticket")
    assert Path("é.db").exists()


@pytest.mark.parametrize(
    ("content", "variables", "message"),
    [
        (b"trust_levl = 1", {}, "did you mean 'trust_level'"),
        (b'name = "a b"', {}, "sequencer.toml: wrong setting: `name`"),
        (b"log = sqlite", {}, "not valid TOML"),
        (b"\n# caf\xe9", {}, "line 2: not valid utf-8"),
        (b"", {"SEQUENCER_TRUSTLEVEL": "1"}, "did you mean SEQUENCER_TRUST_LEVEL"),
        (b"", {"SEQUENCER_TRUST_LEVEL": "high"}, "SEQUENCER_TRUST_LEVEL: wrong setting"),
        (b'[series.po]\nfromat = "P{0}"', {}, "sequencer.toml, series 'po': wrong setting"),
    ],
)
def test_a_misspelt_setting_is_named(cli, content, variables, message):
    Path("sequencer.toml").write_bytes(content)
    assert message in cli("next", "acme", "ticket", *LOG, exits=2, **variables).stderr


def test_escape_codes_do_not_reach_the_terminal(cli):
    assert "\x1b" not in cli("next", "a", "b", "--log", "x\x1b[2J://", exits=2).stderr


def test_the_log_can_be_json(cli):
    result = cli("next", "acme", "ticket", *LOG, "--log-level", "debug", "--log-format", "json")
    lines = [json.loads(line) for line in result.stderr.splitlines()]
    assert [(line["level"], line.get("replayed")) for line in lines] == [
        ("info", 0),
        ("debug", None),
    ]


def test_the_demo_survives_its_kill_and_leaves_a_configured_log_alone(cli):
    result = cli("demo", "--numbers", 9000, "--json", SEQUENCER_LOG="sqlite:///real.db")
    outcome = json.loads(result.stdout)
    assert (outcome["repeated"], outcome["lost"], outcome["holes"]) == (0, 0, 0)
    assert outcome["replayed"] < 4500 < 9000 <= outcome["events_at_kill"] < outcome["events"]
    assert list(Path().iterdir()) == []


def test_the_demos_audit_can_fail():
    found = audit(told=[("a", 1), ("a", 1), ("a", 9)], logged=[("a", 1), ("a", 4)])
    assert found == {"repeated": 1, "lost": 1, "holes": 2}
