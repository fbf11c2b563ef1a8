"""One of Django's connections, as the core sees it."""

from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from typing import Any

from django.db import Error

from sequencer.orm.database import Database


class DjangoDatabase(Database):
    errors = (Error,)

    def __init__(self, connection: Any) -> None:
        mariadb = connection.vendor == "mysql" and connection.mysql_is_mariadb
        super().__init__("mariadb" if mariadb else connection.vendor)
        self._connection = connection

    @property
    def session(self) -> object:
        return self._connection.connection

    def run(self, statement: str, *parameters: object) -> list[tuple[Any, ...]]:
        with self._connection.cursor() as cursor:
            cursor.execute(statement, parameters or None)
            return list(cursor.fetchall()) if cursor.description else []

    def change(self, statement: str, *parameters: object) -> int:
        with self._connection.cursor() as cursor:
            cursor.execute(statement, parameters)
            return int(cursor.rowcount)

    @contextmanager
    def transaction(self) -> Iterator[None]:
        # `atomic` finds its connection by alias, and so cannot serve the one from `another`.
        by_hand = self._connection.get_autocommit()
        try:
            if by_hand:
                self.run("BEGIN")
            if self.dialect == "postgresql":
                self.run("SET TRANSACTION ISOLATION LEVEL READ COMMITTED")
            yield
            self.run("COMMIT") if by_hand else self._connection.commit()
        except BaseException:
            # Django's `rollback` would drop the commit hooks that the application still waits for.
            hooks = self._connection.run_on_commit
            with suppress(Error):
                self.run("ROLLBACK") if by_hand else self._connection.rollback()
            self._connection.run_on_commit = hooks
            raise

    def end_reading(self) -> None:
        if not (self._connection.autocommit or self._connection.in_atomic_block):
            self._connection.commit()

    @contextmanager
    def another(self) -> Iterator[Database]:
        other = self._connection.copy()
        other.settings_dict["AUTOCOMMIT"] = True
        other.settings_dict["OPTIONS"].pop("pool", None)  # The pool may be used up.
        if self.is_mysql:  # Under a snapshot, it would not see the row that a rival has inserted.
            other.settings_dict["OPTIONS"]["isolation_level"] = "read committed"
        with closing(other):
            yield DjangoDatabase(other)
