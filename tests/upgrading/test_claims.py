"""A project that takes numbers inside its transactions goes on from 0.2, and beside it."""

import json
import sys
from contextlib import closing
from subprocess import PIPE, Popen

from sqlalchemy import create_engine
from sqlalchemy.orm import Session
from sqlalchemy.pool import NullPool

from sequencer.sqlalchemy import Numbers
from tests.orm.shops import SETTINGS
from tests.orm.sqlalchemy_shop import with_driver

OLD_PROCESS = """
import json, sys
from sqlalchemy import MetaData, create_engine
from sqlalchemy.orm import Session
from sequencer.claims import issuer, settler
from sequencer.sqlalchemy import Numbers, claims_table

issuer._CLAIMS_PER_PRUNING, settler._KEEP_SECONDS = 1, -1  # It prunes at every commit.
engine, numbers = create_engine(sys.argv[1]), Numbers(sys.argv[2], **json.loads(sys.argv[3]))
claims_table(MetaData()).create(engine)
for line in sys.stdin:
    if line.startswith("leave"):
        with engine.connect() as connection, connection.begin() as outer:
            print(numbers.issue(Session(connection), "acme", "ordered").counter, flush=True)
            outer.rollback()
        continue
    with Session(engine) as session, session.begin():
        number = numbers.issue(session, "acme", "ordered", object_ref=("order", line.strip()))
    print(number.counter, flush=True)
"""


def test_both_versions_share_a_claims_table(new_database, url_of, release_0_2):
    log = url_of("sqlite")
    share_a_claims_table(release_0_2, with_driver(new_database()), log, log)


def share_a_claims_table(release_0_2, url, its_log, our_log):
    """The release creates the table. The two URLs must lead to one log."""
    engine = create_engine(url, poolclass=NullPool)
    command = [sys.executable, "-c", OLD_PROCESS, url, its_log, json.dumps(SETTINGS)]
    options = {"cwd": release_0_2.installed, "env": release_0_2.env(), "text": True}

    def old(line):
        print(line, file=process.stdin, flush=True)
        return int(process.stdout.readline())

    def new(order):
        with Session(engine) as session, session.begin():
            return numbers.issue(session, "acme", "ordered", object_ref=("order", order)).counter

    with (
        Popen(command, stdin=PIPE, stdout=PIPE, stderr=PIPE, **options) as process,
        closing(Numbers(our_log, **SETTINGS)) as numbers,
    ):
        assert [old("leave"), new("a"), old("a")] == [1, 1, 1]
        with engine.connect() as connection, connection.begin() as outer:
            assert numbers.issue(Session(connection), "acme", "ordered").counter == 2
            outer.rollback()
        assert [old(order) for order in "bcdefgh"] == [2, 3, 4, 5, 6, 7, 8]
        assert [new("a"), new("i"), old("i")] == [1, 9, 9]
        assert process.communicate()[1] == ""
    with engine.connect() as connection:
        fence = connection.exec_driver_sql("SELECT id FROM sequencer_claim WHERE kind = 'number'")
        assert len(fence.all()) == 2
