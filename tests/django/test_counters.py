"""The calls that stand in for those of django-sequences."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import sequences
from django.db import OperationalError, connection

import sequencer
from sequencer import django as ours
from tests.django.test_django import manage
from tests.orm.claims.test_fence import warnings
from tests.orm.claims.test_protocol import finish, start
from tests.orm.shops import inside

in_django = inside("django")


def elsewhere(call):
    def in_a_thread():
        try:
            return call()
        finally:
            connection.close()

    with ThreadPoolExecutor() as thread:
        return thread.submit(in_a_thread).result()


@in_django
def test_the_calls_give_what_django_sequences_gives(shop):
    def story(calls, name):
        told = [calls.get_last_value(name), calls.get_next_value(name, 1000)]
        with shop.rolled_back():
            told += [calls.get_next_values(3, name), calls.get_last_value(name)]
        told += [calls.get_last_value(name), calls.get_next_value(name, 5, nowait=True)]
        counter = calls.Sequence(name)
        told += [next(counter), counter.get_next_values(2), counter.get_last_value()]
        return [*told, calls.get_next_values(0, name), calls.get_next_value(f"{name}.2")]

    assert story(ours, f"{shop.tenant}.ours") == story(sequences, shop.tenant)
    shop.sql("DELETE FROM sequences_sequence")


@in_django
def test_a_counter_goes_on_once_it_is_imported(shop):
    sequences.get_next_values(41, shop.tenant)
    for call in (ours.get_next_value, ours.get_last_value):
        with pytest.raises(sequencer.LogMismatch, match=r"up to 41.*import_django_sequences"):
            call(shop.tenant)
    sequences.get_next_values(7, f"{shop.tenant}.2")
    manage("import_django_sequences")
    for name, last in [(shop.tenant, 41), (f"{shop.tenant}.2", 7)]:
        assert (ours.get_last_value(name), ours.get_next_value(name)) == (last, last + 1)
    shop.sql("DELETE FROM sequences_sequence")


@in_django
def test_values_commit_in_order(shop):
    def sell():
        for attempt in range(6):
            with shop.rolled_back() if attempt % 3 == 0 else shop.atomic():
                value = ours.get_next_value(shop.tenant)
                assert len(shop.saved("default")) == value - 1
                shop.save(str(value))

    for child in [start(shop, sell) for _ in range(3)]:
        finish(child)
    assert ours.get_last_value(shop.tenant) == 12


@in_django
def test_others_neither_see_an_open_value_nor_wait_with_nowait(shop):
    ours.get_next_value(shop.tenant)
    with shop.atomic():
        assert ours.get_next_value(shop.tenant) == 2
        assert elsewhere(lambda: ours.get_last_value(shop.tenant)) == 1
        if not shop.sqlite:
            with pytest.raises(OperationalError):
                elsewhere(lambda: ours.get_next_value(shop.tenant, nowait=True))


@in_django
def test_a_range_holds_no_value_that_the_fence_has(shop):
    ours.get_next_value(shop.tenant, 2)
    with shop.with_new_log(), warnings():
        assert ours.get_next_values(2, shop.tenant) == range(3, 5)


@in_django
def test_what_would_repeat_a_value_is_refused_by_name(shop):
    for words, call in {
        "reset_value": lambda: ours.get_next_value("seconds", 1, 60),
        "`reset_value`": lambda: ours.Sequence("seconds", reset_value=60),
        "delete": ours.Sequence().delete,
        "initial_value": lambda: ours.get_next_value("from zero", 0),
        "starts again yearly": lambda: ours.get_next_value("yearly"),
    }.items():
        with pytest.raises(sequencer.SequencerError, match=words):
            call()
    with pytest.raises(ImportError, match="repeat its values"):
        from sequencer.django import delete  # noqa: F401
