"""Release 0.1 knows a command by its very spelling, and must find that in our receipts."""

import json

RESERVES = [{"series": "a"} | more for more in ({"ttl": 30}, {"ttl": 300}, {"at": None}, {})]
SERIES = {"a": {"format": "A{0}"}}


async def test_the_release_answers_a_repeat_however_it_is_spelt(embedded, release):
    sent = [("documents.reserve", payload) for payload in RESERVES]
    sent.append(("next", {"sequence": "a", "kind": None}))
    async with embedded.connect(series=SERIES) as seq:
        held = await seq.documents.reserve("acme", "a")
        cancel = {"reservation_id": str(held.id).upper(), "reason": "typo"}
        sent.append(("documents.cancel", cancel))
        receipts = [
            await seq.execute("acme", name, payload, idempotency_key=key)
            for key, (name, payload) in enumerate(sent)
        ]
    done = release.run(
        f"""import sequencer
async with sequencer.connect(**sequencer.load_settings(), series={SERIES}) as seq:
    for key, (name, payload) in enumerate({sent!r}):
        try:
            print((await seq.execute("acme", name, payload, idempotency_key=key)).plog_offset)
        except sequencer.IdempotencyConflict:
            print("null")""",
        embedded.env,
    )
    assert done.returncode == 0, done.stderr
    assert list(map(json.loads, done.stdout.split())) == [each.plog_offset for each in receipts]
