import logging
import os

import pytest
from typer.testing import CliRunner

from sequencer.cli import app


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Runs `sequencer` in an empty folder, and checks its exit code."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(logging.root, "handlers", [])
    for variable in list(os.environ):
        if variable.startswith("SEQUENCER_") and not variable.startswith("SEQUENCER_TEST_"):
            monkeypatch.delenv(variable)

    def run(*arguments, exits=0, **variables):
        result = CliRunner().invoke(app, list(map(str, arguments)), env=variables)
        assert result.exception is None or isinstance(result.exception, SystemExit), (
            result.exception
        )
        assert result.exit_code == exits, result.output
        return result

    yield run
    for logger in ("sequencer", "aiokafka", "psycopg"):
        logging.getLogger(logger).setLevel(logging.NOTSET)
