import pytest

from tests.engine.own_processor import OwnProcessor


@pytest.fixture
async def own():
    processor = OwnProcessor()
    yield processor
    await processor.close()
