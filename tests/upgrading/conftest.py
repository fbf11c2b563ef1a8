import pytest

from tests.upgrading.samples import database_from


@pytest.fixture
def database(request, embedded):
    """The deployment in a copy of the sample that the test's module names in `FILES`."""
    return database_from(request.module.FILES, embedded)
