"""A file that is within the limit on bytes, but would fill the memory, is refused early."""

import pytest

import sequencer
from sequencer.documents.importing import counter_import, history_import, table
from tests.api.blocking.programs import output_of

IN_LITTLE_MEMORY = r"""
import pathlib, resource, sys, sequencer
resource.setrlimit(resource.RLIMIT_AS, (1_500_000_000, -1))
counters, documents = "tenant,series,last\n", "tenant,series,number,date\n"
file, seq = pathlib.Path(sys.argv[1]), sequencer.connect_blocking("memory://")
for start, repeated, cause in [
    (counters, "x\n", "and 900 more, where the check stopped"),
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
    assert output_of(IN_LITTLE_MEMORY, tmp_path / "large.csv") == ["True"] * 7


def test_a_file_may_have_more_lines_than_a_spreadsheet(tmp_path):
    (file := tmp_path / "long.csv").write_text("tenant,series,last" + "\n" * 1_100_000 + "a,s,7")
    with sequencer.connect_blocking("memory://") as seq:
        assert [row.after for row in seq.documents.import_file(file)] == [7]


async def test_rows_that_options_make_short_have_a_limit(docs, tmp_path, monkeypatch):
    monkeypatch.setattr(table, "MAX_ROWS", 10)
    (file := tmp_path / "short.csv").write_text("last\n" + "1\n" * 11)
    with pytest.raises(sequencer.InvalidInput, match="more than 10 rows"):
        await docs.import_file(file, tenant="acme", series="invoice")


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
    for module in (counter_import, history_import):
        monkeypatch.setattr(module, "ROWS_AT_ONCE", 100)
    rows = (row.format(n=n) for n in range(3000))
    (file := tmp_path / "bad.csv").write_text("\n".join([f"tenant,series,{header}", *rows]))
    with pytest.raises(sequencer.DocumentRefused, match=r"and 9\d\d more, where the check stopped"):
        await docs.import_file(file)
    assert len(log.entries[0]) == 1
