"""Keeps writers off a log that a copy has only partly filled, where they would repeat numbers.

The log must keep its source's digests, so the mark is in the store: a checkpoint that no log holds.
"""

from sequencer.errors import Busy
from storage_adapters.ports import Checkpoint, Flush, Store

REMEDY = "a `sequencer copy` or `sequencer import` to this log has not ended; run it again"

# As long as the part of a digest that errors show.
_MARK = "(unfinished)"
_ATTEMPTS = 100


def is_unfinished(checkpoint: Checkpoint) -> bool:
    return checkpoint.digest.startswith(_MARK)


def unmarked(checkpoint: Checkpoint) -> Checkpoint:
    if not is_unfinished(checkpoint):
        return checkpoint
    digest = checkpoint.digest.removeprefix(_MARK)
    return Checkpoint(checkpoint.offset - 1, digest, checkpoint.position)


async def set_unfinished(store: Store, partition: int, *, unfinished: bool) -> None:
    for _ in range(_ATTEMPTS):
        stored = await store.read(partition, [])
        at = stored.checkpoint
        if is_unfinished(at) == unfinished:
            return
        marked = Checkpoint(at.offset + 1, _MARK + at.digest, at.position)
        to = marked if unfinished else unmarked(at)
        flush = Flush(base=at.offset, to=to, changes={}, generation=stored.generation, repair=True)
        await store.flush(partition, flush)
    raise Busy(f"another process keeps changing the store at {store.address}; stop it")
