import os

import pytest

from tests.worker.fleet import Fleet


@pytest.fixture
def fleet(url_of):
    """A new application of six partitions, with no worker yet."""
    with Fleet(url_of("kafka"), url_of("redis"), 6) as fleet:
        yield fleet


@pytest.fixture(scope="session")
def served():
    """An application whose one worker the tests share, each with workspaces of its own."""
    with Fleet(os.environ["SEQUENCER_TEST_KAFKA"], os.environ["SEQUENCER_TEST_REDIS"], 3) as fleet:
        fleet.worker(reclaim_interval_seconds=0).start()
        yield fleet


@pytest.fixture
def shop(served):
    """A new workspace in partition 0 of `served`."""
    return served.workspace_in(0)
