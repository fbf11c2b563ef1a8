import pytest


@pytest.fixture
def take(docs, tmp_path):
    """Imports a file of these lines."""

    async def take(*lines, **options):
        (tmp_path / "in.csv").write_text("\n".join(lines), "utf-8")
        return await docs.import_file(tmp_path / "in.csv", **options)

    return take


@pytest.fixture
async def take_plain(docs, take):
    """Imports rows of a number and a date into a series whose numbers print no date."""
    await docs.define("acme", "s", format="A{0}", timezone="Asia/Kolkata")

    async def take_plain(*rows, header="number,date", **options):
        return await take(header, *rows, tenant="acme", series="s", **options)

    return take_plain
