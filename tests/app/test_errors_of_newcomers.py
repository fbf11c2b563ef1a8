"""What a newcomer gets wrong first is answered with the remedy."""

import pytest

import sequencer

app = sequencer.App()


@app.command("place_order")
async def place_order(tx, payload):
    forgotten = tx.next("order")
    forgotten.close()  # Otherwise Python warns that it was never awaited.
    return {"order": forgotten}


def test_connect_without_await():
    with pytest.raises(AttributeError, match=r"'next' needs an open .* `connect_blocking`"):
        sequencer.connect("memory://").next("acme", "order")
    with pytest.raises(TypeError, match="async with"), sequencer.connect("memory://"):
        pass


async def test_a_call_without_await_in_a_handler():
    async with sequencer.connect("memory://", app=app) as seq:
        with pytest.raises(sequencer.InvalidInput, match="put `await` before it"):
            await seq.execute("acme", "place_order")


@pytest.mark.parametrize(
    ("given", "name", "remedy"),
    [
        (None, "place_order", "no handler is registered; give the App"),
        (app, "ship", "known: 'place_order'$"),
        (app, "placeorder", "did you mean 'place_order'"),
        (app, "documents.isue", "did you mean 'documents.issue'"),
        (app, "issue", "did you mean 'documents.issue'"),
        (None, "last_value", "did you mean 'sequencer.last_value'"),
        (None, "nxt", "did you mean 'next'"),
    ],
)
async def test_an_unknown_command(given, name, remedy):
    async with sequencer.connect("memory://", app=given) as seq:
        with pytest.raises(sequencer.UnknownCommand, match=remedy):
            await seq.execute("acme", name)
