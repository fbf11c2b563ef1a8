import pytest

import sequencer
from tests.api.blocking.programs import output_of


def test_the_blocking_client_has_every_method():
    def public(cls):
        return {name for name in dir(cls) if not name.startswith("_")}

    assert public(sequencer.BlockingClient) == public(sequencer.Client) | {"close"}


@pytest.mark.servers
def test_the_blocking_client_reaches_a_worker_before_and_after_a_fork(served, shop):
    program = """
    import os, sys, warnings, sequencer
    warnings.simplefilter("ignore", DeprecationWarning)  # About forking with threads.
    _, log, name, shop = sys.argv
    seq = sequencer.BlockingClient(log, name=name)
    print(seq.next(shop, "ticket"), flush=True)
    if os.fork() == 0:
        print(seq.execute(shop, "place_order", {"sku": "A1"}).result["order"])
        sys.exit()
    os.wait()
    print(seq.next(shop, "ticket"), seq.documents.get_current_sequence("none", shop))
    """
    assert output_of(program, served.log, served.name, shop) == ["1", "1000", "2", "None"]
