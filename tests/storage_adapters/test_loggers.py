"""An application's log filter may raise, as when it looks for a web request and finds none."""

import importlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
MODULES_THAT_LOG = sorted(
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for package in ("sequencer", "projections", "storage_adapters")
    for path in (ROOT / package).rglob("*.py")
    if re.search(r"(?<![.\w])logger\.(debug|info|warning|error|exception|log)\(", path.read_text())
)


@pytest.mark.parametrize("module", MODULES_THAT_LOG)
def test_a_log_filters_error_is_printed_and_not_raised(module, caplog, capsys):
    def add_request_id(record):
        raise LookupError(f"no request in {record.funcName}")

    logger = importlib.import_module(module).logger
    caplog.handler.addFilter(add_request_id)
    try:
        logger.error("held up")
    finally:
        caplog.handler.removeFilter(add_request_id)
    assert "no request in test_a_log_filters_error" in capsys.readouterr().err
