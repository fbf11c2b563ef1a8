import pytest

from tests.recovery.archiving.archived import Archived


@pytest.fixture
def everywhere(deployment, tmp_path):
    return Archived(deployment, tmp_path / "the archive")


@pytest.fixture
def site(embedded, tmp_path):
    return Archived(embedded, tmp_path / "the archive")
