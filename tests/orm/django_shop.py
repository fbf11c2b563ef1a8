from contextlib import contextmanager
from unittest.mock import patch

import django
import pymysql
from django.conf import settings
from django.core.management import call_command
from django.db import OperationalError, connection, connections, transaction
from django.test import override_settings

import sequencer.django
from sequencer.django.database import DjangoDatabase
from sequencer.django.logs import current_issuer
from sequencer.django.settings import project_settings
from tests.orm.shops import SETTINGS, BaseShop, django_database

pymysql.install_as_MySQLdb()


class Shop(BaseShop):
    def __init__(self, url, other_url, folder, log=None):
        if url.startswith("mysql"):
            log = log or f"sqlite:///{folder}/numbers.db"
        settings.configure(
            DATABASES={"default": django_database(url), "other": django_database(other_url)},
            INSTALLED_APPS=["sequencer.django", "sequences", "tests.orm.djangoshop"],
            SEQUENCER=SETTINGS | ({"log": log} if log else {}),
            DEFAULT_AUTO_FIELD="django.db.models.AutoField",
            TIME_ZONE="Europe/Berlin",
        )
        django.setup()
        for alias in connections:
            call_command("migrate", database=alias, run_syncdb=True, verbosity=0)
        if url.startswith("postgres"):
            # Tests copy invoices to "other" with their keys, which its sequence would give again.
            with connections["other"].cursor() as cursor:
                cursor.execute("ALTER TABLE djangoshop_invoice ALTER id RESTART WITH 1000000")
        self.models = django.apps.apps.get_app_config("djangoshop").models_module
        self.sqlite = url.startswith("sqlite")
        self.url, self.log = url, project_settings()["log"]

    @property
    def issuer(self):
        return current_issuer()

    def with_new_log(self):
        return override_settings(SEQUENCER=SETTINGS | {"log": "memory://"})

    def sell_in_another_session(self):
        self.sell()
        connection.close()

    def atomic(self, using="default"):
        return transaction.atomic(using)

    def issue(self, series="invoice", using="default", **more):
        return sequencer.django.issue(self.tenant, series, using=using, **more)

    def save(self, number, using="default"):
        self.models.Sale.objects.using(using).create(tenant=self.tenant, number=number)

    def saved(self, using):
        sales = self.models.Sale.objects.using(using).filter(tenant=self.tenant)
        return list(sales.values_list("number", flat=True))

    def sql(self, statement, *parameters):
        return DjangoDatabase(connection).run(statement, *parameters)

    def reclaim(self, using="default"):
        return self.issuer.settle_all([DjangoDatabase(connections[using])])

    def projector(self, **options):
        return sequencer.django.projector(self.tenant, **options)

    def write(self, using, text):
        self.save(text, using)

    def erase(self, using):
        self.models.Sale.objects.using(using).filter(tenant=self.tenant).delete()

    def roll_back(self, using):
        transaction.set_rollback(True, using)

    def driver_connection(self, using):
        return connections[using].connection

    def disconnect(self):
        connection.close()

    @contextmanager
    def losing_the_answer_to_commit(self, arrives):
        def commit():
            if arrives:
                connection.connection.commit()
            getattr(connection.connection, "_force_close", connection.connection.close)()
            raise OperationalError("the connection was lost")

        with patch.object(connection, "_commit", commit):
            yield OperationalError
