"""A client process that saves invoices through Django, each with a number of one series."""

import time
from random import Random
from urllib.parse import urlsplit

import django
from django.conf import settings
from django.db import close_old_connections, connection, transaction

from chaos.journal import Line, Orders
from chaos.selling import MAX_WORK_SECONDS, ROLLBACK_SHARE, SERIES, Sell, main, sequencer_settings
from sequencer.django import issue


def _sell(line: Line, random: Random) -> int | None:
    close_old_connections()  # As Django does between requests.
    with transaction.atomic():
        if random.random() < ROLLBACK_SHARE:
            with transaction.atomic():
                issue(line.workspace, SERIES)
                transaction.set_rollback(True)
        counter = issue(line.workspace, SERIES).counter
        with connection.cursor() as cursor:
            row = [line.workspace, counter, line.call]
            cursor.execute("INSERT INTO invoice VALUES (%s, %s, %s)", row)
        time.sleep(random.uniform(0, MAX_WORK_SECONDS))
        if random.random() < ROLLBACK_SHARE:
            transaction.set_rollback(True)
            return None
    return counter


def _open_shop(orders: Orders) -> Sell:
    url = urlsplit(orders.log)
    database = {
        "ENGINE": "django.db.backends.postgresql",
        "HOST": url.hostname,
        "PORT": url.port,
        "USER": url.username,
        "PASSWORD": url.password,
        "NAME": url.path.lstrip("/"),
        "CONN_MAX_AGE": None,
    }
    settings.configure(
        DATABASES={"default": database},
        INSTALLED_APPS=["sequencer.django"],
        SEQUENCER=sequencer_settings(orders.log, orders.partitions, orders.timeout_seconds),
        TIME_ZONE="UTC",
    )
    django.setup()
    return _sell


if __name__ == "__main__":
    main(_open_shop)
