from random import Random

import pytest

import sequencer
from projections.documents import Period, period_key
from projections.free_counters import NONE_FREE, FreeCounters
from projections.layout import decode_value, encode_value

KEY = period_key("acme", "invoice", "all")


def test_free_counters_behave_as_a_sorted_set():
    random, free, model = Random(1), NONE_FREE, set()
    for step in range(12_000):
        counter = random.randrange(3000)
        assert (counter in free) == (counter in model)
        if random.random() < (0.8 if step < 6000 else 0.2):
            free = free.with_counter(counter)
            model.add(counter)
        else:
            free = free.without(counter)
            model.discard(counter)
    assert list(free.above(1500)) == sorted(each for each in model if each > 1500)
    for counter in sorted(model):
        assert free[0] == counter
        free = free.without(counter)
    assert not free


def test_a_change_copies_only_a_small_part():
    free = NONE_FREE
    for counter in range(20_000):
        before, free = free, free.with_counter(counter)
    shared = set(map(id, before._chunks))
    assert sum(len(chunk) for chunk in free._chunks if id(chunk) not in shared) < 1000


@pytest.mark.parametrize(
    ("stored", "free"),
    [
        (b'{"last":9,"free":[2,7]}', FreeCounters.of([2, 7])),
        (b'{"last":9}', FreeCounters.of([2]).without(2)),
    ],
)
def test_free_counters_are_stored_as_a_plain_list(stored, free):
    assert decode_value(KEY, stored) == Period(last=9, free=free)
    assert encode_value(Period(last=9, free=free)) == stored


@pytest.mark.parametrize("free", [b"3", b'["3"]', b'""', b"{}", b"null"])
def test_a_damaged_list_is_named(free):
    with pytest.raises(sequencer.StoreDamaged):
        decode_value(KEY, b'{"free":%s}' % free)
