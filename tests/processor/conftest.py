import pytest

from tests.faults import HookedLog, HookedStore


@pytest.fixture
def log():
    return HookedLog()


@pytest.fixture
def store():
    return HookedStore()
