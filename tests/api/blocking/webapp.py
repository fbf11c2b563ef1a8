"""A web application and a Celery task, with a connection that is used at import."""

import os
import sys

import sequencer

settings = sequencer.load_settings(partitions=1)
seq = sequencer.connect_blocking(**settings)
seq.next("acme", "imports")
opened_in_the_worker = {}


def take(own):
    connection = seq
    if own:
        if os.getpid() not in opened_in_the_worker:
            opened_in_the_worker[os.getpid()] = sequencer.connect_blocking(**settings)
        connection = opened_in_the_worker[os.getpid()]
    return [os.getpid(), connection.next("acme", "ticket")]


def application(environ, start_response):
    pid, number = take(own=environ["PATH_INFO"] == "/own")
    start_response("200 OK", [])
    return [b"%d %d" % (pid, number)]


if "celery" in sys.modules:
    from tests.api.blocking.tasks import celery_in

    celery = celery_in(os.getcwd())
    celery.task(take, name="take")
