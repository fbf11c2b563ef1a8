"""A project whose log is a server settles its own reservations, and the server none."""

import signal

import pytest

from testbed.http_server import ServerProcess
from tests.orm import shops
from tests.orm.claims import test_protocol
from tests.orm.shops import running

CASES = [
    ("test_a_rollback_releases_the_number_at_once", ()),
    ("test_a_savepoint_releases_its_own_numbers_alone", ()),
    ("test_a_kill_leaves_no_repeat_and_no_gap", ("saved",)),
    ("test_a_kill_leaves_no_repeat_and_no_gap", ("committed",)),
    ("test_an_object_keeps_its_number_even_before_the_log_knows", ()),
    ("test_a_chronological_series_commits_in_order", ()),
]


@shops.inside("django")
def leave_one_open(shop):
    test_protocol.interrupted_sale(shop, "committed", signal.SIGKILL)
    assert shop.documents.reclaim().left_open == 1
    assert shop.reclaim() == 1
    shop.audit(1)


@pytest.mark.parametrize(
    "new_database", [pytest.param("postgres", marks=pytest.mark.servers)], indirect=True
)
@pytest.mark.parametrize("framework", ["django", "sqlalchemy"])
def test_the_protocol_holds_through_a_server(framework, new_database, tmp_path):
    with (
        ServerProcess(f"sqlite:///{tmp_path}/numbers.db") as server,
        running(framework, new_database(), new_database(), tmp_path, server.url) as application,
    ):
        for name, case in CASES:
            application.submit(shops.run, test_protocol.__name__, name, case).result()
        application.submit(shops.run, __name__, "leave_one_open", ()).result()
