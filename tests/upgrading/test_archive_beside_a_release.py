"""The releases go on beside an archive, and refuse a trimmed log."""

from tests.recovery import harm
from tests.recovery.archiving.archived import Archived

NEXT = ("next", "acme", "ticket")
RESUME = ("resume", "--reason", "the first events are gone", "--margin", "0")


async def test_a_release_goes_on_until_the_first_trim(embedded, each_release, tmp_path):
    site, env = Archived(embedded, tmp_path / "archive"), embedded.env
    await site.tickets(5)
    await site.run()
    await harm.lose_store(embedded)
    await site.tickets()
    assert each_release.cli(*NEXT, env=env).stdout == "7\n"
    await site.trim()
    await site.tickets()
    assert "format version 3" in each_release.cli(*NEXT, env=env).stderr
    await harm.lose_store(embedded)
    for command in (RESUME, NEXT):
        assert "format version 3" in each_release.cli(*command, env=env).stderr
    assert await site.tickets() == 9
