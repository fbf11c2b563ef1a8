"""The releases go on beside an archive, and refuse a trimmed log."""

import pytest

from tests.recovery import harm
from tests.recovery.archiving.archived import Archived

NEXT = ("next", "acme", "ticket")
RESUME = ("resume", "--reason", "the first events are gone", "--margin", "0")


@pytest.mark.parametrize(
    ("deployment", "each_release"),
    [
        ("sqlite", "0.1"),
        ("sqlite", "0.2"),
        pytest.param("kafka", "0.1", marks=pytest.mark.servers),
        pytest.param("postgres", "0.2", marks=pytest.mark.servers),
    ],
    indirect=True,
)
async def test_a_release_goes_on_until_the_first_trim(deployment, each_release, tmp_path):
    site, env = Archived(deployment, tmp_path / "archive"), deployment.env
    await site.tickets(5)
    await site.run()
    await harm.lose_store(deployment)
    await site.tickets()
    assert each_release.cli(*NEXT, env=env).stdout == "7\n"
    await site.trim()
    await site.tickets()
    assert "format version 3" in each_release.cli(*NEXT, env=env).stderr
    await harm.lose_store(deployment)
    refusal = "has cut the log" if deployment.backend == "kafka" else "format version 3"
    for command in (RESUME, NEXT):
        assert refusal in each_release.cli(*command, env=env).stderr
    assert await site.tickets() == 9
