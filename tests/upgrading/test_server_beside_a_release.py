"""The client of each version works through the server of the other. Release 0.1 has no server."""

import asyncio
import json
import shutil

import pytest

import sequencer
from testbed.http_server import ServerProcess
from tests.orm.shops import SETTINGS
from tests.recovery import harm
from tests.support.serving import TOKEN, in_front_of
from tests.upgrading import old_calls
from tests.upgrading.comparison import losses
from tests.upgrading.test_claims import share_a_claims_table
from tests.upgrading.test_rolling_upgrade import OLD_CALLS

ALL_CALLS = """
import json
async with sequencer.connect({url!r}, token={token!r}) as seq:
    for shop in ("acme", "müller"):
        print(json.dumps([*await trade_and_look(seq, shop, "0.2"), await read_back(seq, shop)]))"""


@pytest.fixture
def old_server(embedded, release_0_2, tmp_path, monkeypatch):
    shutil.copy(old_calls.__file__, tmp_path)
    with monkeypatch.context() as patch:
        patch.setenv("PYTHONPATH", str(tmp_path))
        patch.setattr("testbed.worker._CHECKOUT", release_0_2.installed)
        settings = embedded.settings({"token": TOKEN})
        server = ServerProcess(embedded.log, app="old_calls:app", **settings)
    with server:
        yield server


async def test_each_client_works_through_the_other_server(
    old_server, embedded, release_0_2, tmp_path, monkeypatch
):
    """The servers share a log. Each client trades first in one shop, and repeats the other's."""

    async def we_trade(shop):
        answers = await old_calls.trade_and_look(seq, shop, "0.2")
        return [*answers, await old_calls.read_back(seq, shop)]

    async with (
        in_front_of(embedded.connect(app=old_calls.app, token=TOKEN)) as new_url,
        sequencer.connect(old_server.url, token=TOKEN) as seq,
    ):
        with pytest.raises(sequencer.UnknownCommand):  # So the server is really old.
            await seq.execute("acme", "documents.last_counters", {"series": "inv"})
        ours = [await we_trade("acme")]
        program = OLD_CALLS + ALL_CALLS.format(url=new_url, token=TOKEN)
        done = await asyncio.to_thread(release_0_2.run, program)
        assert done.returncode == 0, done.stderr
        ours.append(await we_trade("müller"))
        assert not list(losses(list(map(json.loads, done.stdout.splitlines())), ours))
        for traded, more, _, wlog in ours:
            assert (traded[0]["result"]["order"], traded[3]["value"]) == (1000, "I-2026-008")
            assert [len(more["refusals"]), len(more["followed"]), len(wlog)] == [5, 12, 12]

        monkeypatch.setitem(SETTINGS, "token", TOKEN)
        url = f"sqlite:///{tmp_path}/shop.db"
        await asyncio.to_thread(share_a_claims_table, release_0_2, url, new_url, old_server.url)
    assert await harm.is_clean(embedded)
