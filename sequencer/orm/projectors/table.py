"""A projector's row in the application's database. Each framework declares the table itself.

The columns are the projector's `name`, a random `revision` that changes with every write, and
`progress`: ASCII JSON with `format` and the fields of `Progress`.
"""

import json
from uuid import uuid4

import msgspec
from msgspec import Struct

from sequencer.errors import StoreDamaged, require_known_format
from sequencer.orm.database import Database
from storage_adapters.base_types import datetime

TABLE = "sequencer_projector"
_FORMAT = 1


class FailedEvent(Struct, frozen=True, kw_only=True):
    """An event at which a projector's function has raised an exception."""

    partition: int
    plog_offset: int
    digest: str
    error: str
    attempts: int
    #: Of the last attempt, or of the skip.
    time: datetime
    skip_reason: str | None = None

    def __str__(self) -> str:
        return f"event {self.plog_offset} of partition {self.partition} ({self.error})"


class Progress(Struct, frozen=True, kw_only=True):
    position: str | None = None
    failure: FailedEvent | None = None
    skipped: tuple[FailedEvent, ...] = ()
    #: Set while the function runs, and so committed only if the function itself commits.
    half_applied: bool = False


class Row(Struct, frozen=True):
    #: Random, and new with every change. None while the table has no such row.
    revision: str | None = None
    progress: Progress = Progress()


class ProjectorTable:
    def __init__(self, database: Database, name: str) -> None:
        self._run = database.run
        self._name = name
        self._mysql = database.is_mysql

    def read(self) -> Row:
        query = f"SELECT revision, progress FROM {TABLE} WHERE name = %s"
        for revision, text in self._run(query, self._name):
            what = f"the row {self._name!r} of {TABLE}"
            try:
                fields = json.loads(text)
                require_known_format(what, fields["format"], _FORMAT)
                return Row(revision, msgspec.convert(fields, Progress))
            except (ValueError, TypeError, KeyError) as error:
                raise StoreDamaged(
                    f"{what} cannot be read ({error}); delete it, and reset the projector"
                ) from None
        return Row()

    def replace(self, old: Row, progress: Progress) -> str | None:
        """The new revision, or None if the row is no longer `old`.

        It comes first in its transaction, and keeps the row locked: a rival waits here, and then
        finds another revision before it has done anything.
        """
        revision = uuid4().hex
        # The JSON is ASCII, so no character set can alter it.
        text = json.dumps({"format": _FORMAT} | msgspec.to_builtins(progress))
        if old.revision is None:
            rival = "DUPLICATE KEY UPDATE name = name" if self._mysql else "CONFLICT DO NOTHING"
            insert = (
                f"INSERT INTO {TABLE} (revision, progress, name) VALUES (%s, %s, %s) ON {rival}"
            )
            self._run(insert, revision, text, self._name)
        else:
            update = f"UPDATE {TABLE} SET revision = %s, progress = %s"
            where = "WHERE name = %s AND revision = %s"
            self._run(f"{update} {where}", revision, text, self._name, old.revision)
        query = f"SELECT revision FROM {TABLE} WHERE name = %s"
        return revision if self._run(query, self._name) == [(revision,)] else None
