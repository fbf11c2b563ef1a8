import subprocess
import sys
from pathlib import Path

EXAMPLES = Path(__file__).parents[2] / "examples"


def run(example, folder):
    command = [sys.executable, "-W", "error", EXAMPLES / example]
    return subprocess.check_output(command, cwd=folder, text=True).splitlines()


def test_the_own_processor_continues_on_its_second_run(tmp_path):
    assert run("own_processor.py", tmp_path) == ["acme 1000", "acme 1001", "bolt 1000"]
    assert run("own_processor.py", tmp_path) == ["acme 1002", "acme 1003", "bolt 1001"]


def test_the_resolver_keeps_the_number_of_a_saved_invoice(tmp_path):
    assert run("invoices_in_sql.py", tmp_path) == [
        "saved INV-0001",
        "Reclaimed(expired=1, committed=1, left_open=0)",
        "next INV-0002",
    ]
