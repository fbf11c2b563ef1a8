import pytest

import sequencer
from testbed.shared_writers import shared_writers


@pytest.fixture
def writers(tmp_path):
    """`tmp_path` must be made first, or it would lie in the folder of the writers."""
    with shared_writers() as writers:
        yield writers
        print(writers.output)


@pytest.fixture
def url(url_of):
    return url_of("sqlite")


@pytest.fixture
def connect(writers, url):
    """`connect_blocking` with the shared writer, to the test's SQLite file unless told another."""
    opened = []

    def connect(log=url, **settings):
        opened.append(sequencer.connect_blocking(log, shared_writer=True, **settings))
        return opened[-1]

    yield connect
    for seq in opened:
        seq.close()
