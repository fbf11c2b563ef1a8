"""A process that gevent has patched, with Django in it."""

from tests.api.blocking.programs import output_of

START = """
from gevent import monkey
monkey.patch_all()
import asyncio, sys, django, gevent, gevent.event, sequencer
from django.conf import settings
from django.db import connection
database = {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}
settings.configure(DATABASES={"default": database})
django.setup()
def query():
    with connection.cursor() as cursor:
        return cursor.execute("SELECT 'queried'").fetchone()[0]
app = sequencer.App()
def connect():
    return sequencer.connect_blocking(*sys.argv[1:3], name=sys.argv[3], partitions=1, app=app)
"""


def test_greenlets_share_two_connections_and_django_still_works(deployment):
    steps = """
both = connect(), connect()
def work(n):
    number = both[n % 2].next("acme", "ticket")
    assert query() == "queried"
    return number
greenlets = [gevent.spawn(work, n) for n in range(40)]
print(*sorted(greenlet.get() for greenlet in greenlets))
both[0].close()
"""
    told = output_of(START + steps, deployment.log, deployment.store, deployment.name)
    assert told == [str(number) for number in range(1, 41)]


def test_other_greenlets_run_during_a_call_and_a_timeout_ends_it(embedded):
    steps = """
steps = []
@app.command("wait")
async def wait(tx, payload):
    steps.append("begun")
    while "may end" not in steps:
        await asyncio.sleep(0.001)
seq = connect()
waiting = gevent.spawn(seq.execute, "acme", "wait")
while not steps:
    gevent.sleep(0.001)
print(query())
with gevent.Timeout(0.01, False):
    print(seq.next("acme", "never"))
steps.append("may end")
print(waiting.get().wlog_offset, seq.next("acme", "ticket"))
"""
    assert output_of(START + steps, embedded.log, embedded.log, "a") == ["queried", "1", "1"]


def test_a_resolver_can_query_django(embedded):
    steps = """
@app.resolver
def saved(reservation):
    return ("sale", query())
seq = connect()
seq.documents.define("acme", "invoice", format="I-{0}")
seq.documents.reserve("acme", "invoice", ttl=0.001)
while not seq.documents.find_by_object("acme", ("sale", "queried")):
    assert not seq.documents.reclaim().left_open
print("committed")
"""
    assert output_of(START + steps, embedded.log, embedded.log, "a") == ["committed"]
