"""What each format stored goes on, from each form in which it was kept."""

import pytest

from tests.recovery import harm
from tests.upgrading import test_format_1, test_format_2
from tests.upgrading.samples import database_from

pytestmark = pytest.mark.parametrize("sample", [test_format_1, test_format_2], ids=["1", "2"])


async def test_the_database_goes_on_from_its_store(sample, embedded):
    database = database_from(sample.FILES, embedded)
    assert await harm.findings(database) == sample.FINDINGS
    await sample.goes_on(database)


async def test_the_database_goes_on_from_its_log_alone(sample, embedded):
    database = database_from(sample.FILES, embedded)
    await harm.lose_store(database)
    await sample.goes_on(database)


async def test_the_export_goes_on(sample, deployment):
    async with harm.admin_of(deployment) as admin:
        assert (await admin.import_log(sample.FILES / "export.jsonl")).events == sample.EVENTS
    await sample.goes_on(deployment)
