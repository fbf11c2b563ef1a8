import pytest

from tests.bare.own_processor import OwnProcessor


@pytest.fixture
async def own():
    processor = OwnProcessor()
    yield processor
    await processor.close()
