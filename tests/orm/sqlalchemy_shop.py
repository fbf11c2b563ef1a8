from contextlib import closing, contextmanager
from copy import copy
from unittest.mock import patch

from sqlalchemy import Column, MetaData, String, Table, create_engine, event, select
from sqlalchemy.exc import DBAPIError
from sqlalchemy.orm import Session

from sequencer.sqlalchemy import Numbers, claims_table, projector, projectors_table
from sequencer.sqlalchemy.database import AlchemyDatabase
from tests.orm.shops import SETTINGS, BaseShop

metadata = MetaData()
claims_table(metadata)
projectors_table(metadata)
sales = Table("sale", metadata, Column("tenant", String(40)), Column("number", String(40)))


def with_driver(url):
    return url.replace("postgresql:", "postgresql+psycopg:").replace("mysql:", "mysql+pymysql:")


class Shop(BaseShop):
    def __init__(self, url, other_url, folder, log=None):
        urls = {"default": url, "other": other_url}
        self.engines = {alias: create_engine(with_driver(url)) for alias, url in urls.items()}
        self.sqlite = url.startswith("sqlite")
        for engine in self.engines.values():
            if self.sqlite:  # Without a BEGIN, sqlite3 takes a savepoint for the transaction.
                event.listen(engine, "begin", lambda c: c.exec_driver_sql("BEGIN"))
            metadata.create_all(engine)
        self.log = log or (url if url.startswith("postgres") else f"sqlite:///{folder}/numbers.db")
        self.numbers = Numbers(with_driver(self.log), **SETTINGS)
        self.url = url
        self.sessions = {alias: Session(engine) for alias, engine in self.engines.items()}

    @property
    def issuer(self):
        return self.numbers._issuer

    @contextmanager
    def with_new_log(self):
        with closing(Numbers("memory://", **SETTINGS)) as new, patch.object(self, "numbers", new):
            yield

    def sell_in_another_session(self):
        twin = copy(self)
        twin.sessions = {"default": Session(self.engines["default"])}
        twin.sell()

    def atomic(self, using="default"):
        session = self.sessions[using]
        return session.begin_nested() if session.in_transaction() else session.begin()

    def issue(self, series="invoice", using="default", **more):
        return self.numbers.issue(self.sessions[using], self.tenant, series, **more)

    def save(self, number, using="default"):
        self.sessions[using].execute(sales.insert().values(tenant=self.tenant, number=number))

    def saved(self, using):
        with self.engines[using].connect() as connection:
            query = select(sales.c.number).where(sales.c.tenant == self.tenant)
            return list(connection.scalars(query))

    def sql(self, statement, *parameters):
        with self.engines["default"].begin() as connection:
            return AlchemyDatabase(connection).run(statement, *parameters)

    def reclaim(self, using="default"):
        return self.numbers.reclaim(self.engines[using])

    def projector(self, **options):
        return projector(self.tenant, self.engines["default"], **options)

    def write(self, session, text):
        session.execute(sales.insert().values(tenant=self.tenant, number=text))

    def erase(self, session):
        session.execute(sales.delete().where(sales.c.tenant == self.tenant))

    def roll_back(self, session):
        session.rollback()

    def driver_connection(self, session):
        return session.connection().connection.driver_connection

    def disconnect(self):
        self.engines["default"].dispose()

    @contextmanager
    def losing_the_answer_to_commit(self, arrives):
        def commit(connection):
            patcher.stop()
            if arrives:
                connection.commit()
            connection.dbapi_connection.close()
            connection.dbapi_connection.cursor().execute("SELECT 1")  # The driver's own error.

        patcher = patch.object(self.engines["default"].dialect, "do_commit", commit)
        patcher.start()
        yield DBAPIError
