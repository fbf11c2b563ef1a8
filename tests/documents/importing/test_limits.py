"""A file that is within the limit on bytes, but would fill the memory, is refused early."""

import pytest

import sequencer
from sequencer.documents.importing import importer
from sequencer.documents.importing.table import MAX_LINES, Table
from tests.api.blocking.programs import output_of

IN_LITTLE_MEMORY = r"""
import pathlib, resource, sys, sequencer
resource.setrlimit(resource.RLIMIT_AS, (1_500_000_000, -1))
counters, documents = "tenant,series,last\n", "tenant,series,number,date\n"
file, seq = pathlib.Path(sys.argv[1]), sequencer.connect_blocking("memory://")
for start, repeated, cause in [
    (counters, "x\n", "more than 1,048,576 lines"),
    (counters, "\n", "more than 1,048,576 lines"),
    (counters, "acme,invoice,many\n", "and 900 more, where the check stopped"),
    (documents, "acme,invoice,1,never\n", "and 900 more, where the check stopped"),
    ("", "x", "line 1: the row has more than 262,144 characters"),
    ("tenant,series,last", ",ab", "line 1: the row has more than 262,144 characters"),
    (counters, "ab,", "line 2: not valid CSV (the row has more than 262,144 characters)"),
    (counters, "ab," * 9 + '"\n",', "line 2: not valid CSV (the row has more than 262,144"),
]:
    file.write_text(start + repeated * (14_000_000 // len(repeated)))
    try:
        seq.documents.import_file(file)
    except (sequencer.InvalidInput, sequencer.DocumentRefused) as error:
        print(cause in str(error) or error)
"""


def test_a_large_file_of_nonsense_is_refused_in_little_memory(tmp_path):
    assert output_of(IN_LITTLE_MEMORY, tmp_path / "large.csv") == ["True"] * 8


def test_a_spreadsheet_with_all_its_empty_rows_is_within_the_limit(tmp_path):
    (file := tmp_path / "full.csv").write_text("tenant,series,last\n" + ",,\n" * (MAX_LINES - 1))
    assert not Table(file, None).lists_documents


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("last", "acme,Invoice,1"),
        ("last", "acme,invoice,{n}"),
        ("number,date", "acme,invoice,N{n},2025-01-01"),
        ("number,date,object", "acme,invoice,2025-0001,2025-01-01,order:{n}"),
    ],
    ids=["refused counters", "conflicting counters", "refused documents", "conflicting documents"],
)
async def test_the_check_against_the_log_stops_after_many_errors(
    docs, log, tmp_path, monkeypatch, header, row
):
    monkeypatch.setattr(importer, "_ROWS_AT_ONCE", 100)
    rows = (row.format(n=n) for n in range(3000))
    (file := tmp_path / "bad.csv").write_text("\n".join([f"tenant,series,{header}", *rows]))
    with pytest.raises(sequencer.DocumentRefused, match=r"and 9\d\d more, where the check stopped"):
        await docs.import_file(file)
    assert len(log.entries[0]) == 1
