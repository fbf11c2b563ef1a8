"""The statements that settling adds to the application's connection can fail, or come late."""

import threading
from contextlib import suppress
from unittest.mock import patch

import pytest
from django.db import OperationalError, connection

from sequencer.django.database import DjangoDatabase
from sequencer.orm.claims import identity
from sequencer.orm.claims.table import ClaimsTable
from tests.orm.claims.test_fence import warnings
from tests.orm.claims.test_protocol import BOTH, TimeLimit
from tests.orm.shops import inside


def once(name, instead):
    """Replaces the next call of a method of the claims table."""

    def replaced(table, *arguments, **options):
        patcher.stop()
        return instead(table, *arguments, **options)

    patcher = patch.object(ClaimsTable, name, replaced)
    patcher.start()


@inside(*BOTH)
def test_a_failed_read_after_a_savepoint_loses_no_document_in_silence(shop):
    committed = False
    with warnings(), suppress(Exception):
        with shop.atomic():
            shop.sell()
            with shop.rolled_back():
                shop.issue()
                once("read", lambda table, _: table.database.run("SELECT no_such_column"))
        committed = True
    assert shop.saved("default") == (["INV-1"] if committed else [])
    assert shop.sell() == f"INV-{1 + committed}"


@inside("django")
def test_an_exception_that_breaks_the_connection_is_not_swallowed(shop):
    with (
        patch.object(ClaimsTable, "read", side_effect=TimeLimit),
        patch.object(DjangoDatabase, "end_reading", side_effect=OperationalError),
        pytest.raises(TimeLimit),
    ):
        shop.sell()
    shop.sell()
    shop.audit(2)


@inside(*BOTH)
def test_a_tombstone_does_not_pass_for_a_claim_that_was_rolled_back(shop):
    def after_a_rival(table, ids):
        """It has buried the newer claim, and has not told the log yet."""
        values = f"'{ids[0].hex}', 'tombstone', '{{}}', NULL, 0"
        table.database.run(f"INSERT INTO {table.name} VALUES ({values})")
        return table.read(ids)

    with shop.atomic():
        with shop.rolled_back():
            shop.issue("ordered")
            shop.issue("ordered")
            once("read", after_a_rival)
        assert shop.sell("ordered") == "ORD-1"


@inside("django")
def test_two_first_numbers_under_repeatable_read_agree_on_the_identity(shop):
    def after_a_rival(*arguments):
        patcher.stop()
        rival = threading.Thread(target=shop.sell_in_another_session)
        rival.start()
        rival.join()
        return identity._new_content(*arguments)

    if connection.vendor != "mysql":  # Elsewhere `migrate` or the only writer stores it.
        return
    shop.sql("DELETE FROM sequencer_claim WHERE id = 'table'")
    shop.disconnect()
    patcher = patch.object(identity, "_new_content", after_a_rival)
    with patch.dict(connection.settings_dict["OPTIONS"], isolation_level="repeatable read"):
        patcher.start()
        shop.sell()
    shop.disconnect()
    shop.audit(2)
