from random import Random

import pytest

import sequencer
from projections.documents import Period, period_key
from projections.layout import decode_value, encode_value
from projections.sorted_set import EMPTY, sorted_set

KEY = period_key("acme", "invoice", "all")


def test_it_behaves_as_a_sorted_set():
    random, free, model = Random(1), EMPTY, set()
    for step in range(12_000):
        counter = random.randrange(3000)
        assert (counter in free) == (counter in model)
        if random.random() < (0.8 if step < 6000 else 0.2):
            free = free.with_item(counter)
            model.add(counter)
        else:
            free = free.without(counter)
            model.discard(counter)
        if step % 100 == 0:
            assert list(free.at_least(counter)) == sorted(n for n in model if n >= counter)
            assert list(free.below(counter)) == sorted(n for n in model if n < counter)[::-1]
            assert (len(free), free.last()) == (len(model), max(model, default=None))
    for counter in sorted(model):
        assert next(iter(free)) == counter
        free = free.without(counter)
    assert not free


def test_a_change_copies_only_a_small_part():
    free = EMPTY
    for counter in range(20_000):
        before, free = free, free.with_item(counter)
    shared = set(map(id, before._chunks))
    assert sum(len(chunk) for chunk in free._chunks if id(chunk) not in shared) < 1000


@pytest.mark.parametrize(
    ("stored", "free"),
    [
        (b'{"last":9,"free":[2,7]}', sorted_set([2, 7])),
        (b'{"last":9}', sorted_set([2]).without(2)),
    ],
)
def test_free_counters_are_stored_as_a_plain_list(stored, free):
    assert decode_value(KEY, stored) == Period(last=9, free=free)
    assert encode_value(Period(last=9, free=free)) == stored


def test_spans_are_stored_as_a_plain_list():
    stored = b'{"last":9,"spans":[[1,2],[7,9]]}'
    period = Period(last=9, spans=sorted_set([(1, 2), (7, 9)]))
    assert (decode_value(KEY, stored), encode_value(period)) == (period, stored)


@pytest.mark.parametrize("field", [b"free", b"spans"])
@pytest.mark.parametrize("items", [b"3", b'["3"]', b"[[1]]", b'""', b"{}", b"null"])
def test_a_damaged_list_is_named(field, items):
    with pytest.raises(sequencer.StoreDamaged):
        decode_value(KEY, b'{"%s":%s}' % (field, items))
