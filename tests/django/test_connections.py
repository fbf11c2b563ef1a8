"""Django's connection is closed or replaced while its transaction holds a number."""

from contextlib import closing
from unittest.mock import patch

from django.db import connection, transaction

from tests.orm.claims.test_protocol import patient
from tests.orm.shops import inside


@inside("django")
def test_closing_the_connection_releases_its_numbers(shop):
    with patient(), shop.atomic():
        shop.issue()
        connection.close()
    assert shop.statuses() == ["cancelled"]


@inside("django", cases=[("closed",), ("replaced",)])
def test_a_session_that_outlives_djangos_connection_keeps_its_number(shop, how):
    if shop.sqlite:  # It has one writer at a time.
        return
    transaction.set_autocommit(False)
    shop.sell()
    with closing(connection.connection) as session:
        if how == "closed":
            with patch.object(connection, "_close"):
                connection.close()
        connection.connection = None
        assert shop.sell("yearly")
        assert shop.statuses() == ["reserved"]
        session.commit()
    shop.reclaim()
    assert shop.statuses() == ["committed"]
