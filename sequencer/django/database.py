"""One of Django's connections, as the core sees it."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

from sequencer.orm.database import Database


class DjangoDatabase(Database):
    def __init__(self, connection: Any) -> None:
        mariadb = connection.vendor == "mysql" and connection.mysql_is_mariadb
        super().__init__("mariadb" if mariadb else connection.vendor)
        self._connection = connection

    def run(self, statement: str, *parameters: object) -> list[tuple[Any, ...]]:
        with self._connection.cursor() as cursor:
            cursor.execute(statement, parameters or None)
            return list(cursor.fetchall()) if cursor.description else []

    @contextmanager
    def transaction(self) -> Iterator[None]:
        # `atomic` finds its connection by alias, and so cannot serve the one from `another`.
        self.run("BEGIN")
        try:
            yield
            self.run("COMMIT")
        except BaseException:
            self._connection.rollback()
            raise

    def end_reading(self) -> None:
        if not self._connection.settings_dict["AUTOCOMMIT"]:
            self._connection.rollback()

    @contextmanager
    def another(self) -> Iterator[Database]:
        other = self._connection.copy()
        other.settings_dict["AUTOCOMMIT"] = True
        other.settings_dict["OPTIONS"].pop("pool", None)  # The pool may be used up.
        with closing(other):
            yield DjangoDatabase(other)
