"""Decides from the claims table how a reservation ends, and tells the log.

A claim is inserted before its number is reserved, and only once. So when a reservation exists, its
claim is committed, or held by an open transaction, or gone for good. A claim that can be read
means commit. One that cannot be read is told from an open one by inserting a tombstone under its
key: that insert waits for an open transaction, and we then give up and leave the number reserved.
"""

import time
from collections import defaultdict
from collections.abc import Container, Iterator, Mapping, Sequence
from functools import partial
from typing import TypeVar
from uuid import UUID

import msgspec

from sequencer.documents.claimed import MAX_CLAIMS_PER_COMMAND, OpenClaims, SettleClaims, Verdict
from sequencer.orm.claims.log import Log, never_failing
from sequencer.orm.claims.table import Claim, ClaimsTable, Row
from sequencer.orm.database import Database
from sequencer.processor.operations import Operation
from storage_adapters.loggers import logger

T = TypeVar("T")

_BRIEF_WAIT_SECONDS = 0.02
# One settling passes over this many open transactions' claims, and leaves the rest to the next.
_MAX_WAITS = 5
# A log that is restored from a backup has open reservations again, and then needs their claims.
_KEEP_SECONDS = 7 * 86_400
_ROWS_PER_PRUNING = 200


class Settler:
    def __init__(self, log: Log) -> None:
        self._log = log

    def ask(self, database: Database, tenant: str, operation: Operation, result: type[T]) -> T:
        answer = database.wait_for(lambda: self._log.send(tenant, operation))
        return msgspec.json.decode(answer, type=result)

    def settle(
        self,
        database: Database,
        claims: Sequence[Claim],
        wait_seconds: float = _BRIEF_WAIT_SECONDS,
        *,
        busy: bool = False,
    ) -> list[Claim]:
        """Through a connection that is in no transaction. Returns the claims that stay open.

        For a `busy` series, it does not wait for the log to confirm what was saved.
        """
        table = ClaimsTable(database)
        rows = table.read([claim.id for claim in claims])
        database.end_reading()
        if busy and all(claim.id in rows and rows[claim.id].saved for claim in claims):
            for tenant, operation in _commands(claims, rows):
                database.wait_for(partial(self._log.post, tenant, operation))
            return []
        waits = 0
        for claim in claims:
            if claim.id not in rows and waits < _MAX_WAITS:
                try:
                    if row := table.bury(claim, wait_seconds):
                        rows[claim.id] = row
                except Exception as error:
                    logger.info("reservation %s stays open: %s", claim.id, error)
                    waits += 1
        self._tell(database, [claim for claim in claims if claim.id in rows], rows)
        return [claim for claim in claims if claim.id not in rows]

    def settle_ended(
        self, database: Database, claims: Sequence[Claim], *, busy: bool = False
    ) -> list[Claim]:
        """`settle`, once this process has ended their transaction. Only a server leaves doubt."""
        if database.dialect != "sqlite":
            return self.settle(database, claims, busy=busy)
        rows = ClaimsTable(database).read([claim.id for claim in claims])
        database.end_reading()
        self._tell(database, claims, rows)
        return []

    def settle_inside(
        self,
        database: Database,
        claims: Sequence[Claim],
        uncommitted: Container[UUID],
        wait_seconds: float = _BRIEF_WAIT_SECONDS,
    ) -> list[Claim]:
        """Through the application's connection, which also sees its own `uncommitted` claims.

        Those are left alone, unless they are gone. Returns the other claims that stay open.

        On SQLite a second connection could not write, and none is needed: there is one writer at
        a time, and the caller must be that writer.
        """
        rows = ClaimsTable(database).read([claim.id for claim in claims])
        visible = [claim for claim in claims if claim.id in rows and claim.id not in uncommitted]
        unseen = [claim for claim in claims if claim.id not in rows]
        if database.dialect == "sqlite":
            visible, unseen = visible + unseen, []
        # A failure of the read above has broken the application's transaction, and must reach it.
        with never_failing():
            self._tell(database, visible, rows)
            if not unseen:
                return []
            with database.another() as other:
                return self.settle(other, unseen, wait_seconds)
        return visible + unseen

    def settle_series(self, database: Database, tenant: str, series: str) -> int:
        """Settle all that this table has open in a series, and return how many that ended."""
        identity = ClaimsTable(database).find_identity()
        database.end_reading()
        ended: set[UUID] = set()
        while identity:
            ids = self.ask(database, tenant, OpenClaims(identity, series), list[UUID])
            claims = [Claim(each, tenant, identity) for each in ids if each not in ended]
            settled = set(claims) - set(self.settle(database, claims))
            if not settled:
                break
            ended |= {claim.id for claim in settled}
        return len(ended)

    def prune(self, database: Database, near: Claim) -> None:
        """Delete the old rows near a random key, once the log says that they have been settled."""
        table, oldest_ms = ClaimsTable(database), (time.time() - _KEEP_SECONDS) * 1000
        found = table.read_after(near.id, _ROWS_PER_PRUNING)
        database.end_reading()
        rows = {row.id: row for row in found if row.created_ms < oldest_ms}
        claims = [Claim(row.id, row.tenant, near.table) for row in rows.values()]
        if ended := self._tell(database, claims, rows):
            with database.transaction():
                table.delete(ended)

    def _tell(
        self, database: Database, claims: Sequence[Claim], rows: Mapping[UUID, Row]
    ) -> list[UUID]:
        """Returns the IDs of the reservations that have ended."""
        ended = []
        for tenant, operation in _commands(claims, rows):
            ended += self.ask(database, tenant, operation, list[UUID])
        return ended


def _commands(
    claims: Sequence[Claim], rows: Mapping[UUID, Row]
) -> Iterator[tuple[str, SettleClaims]]:
    """Each with its tenant. A claim without a row is released."""
    groups: defaultdict[tuple[str, str], list[Verdict]] = defaultdict(list)
    for claim in claims:
        row = rows.get(claim.id)
        saved, ref = (row.saved, row.object_ref) if row else (False, None)
        groups[claim.tenant, claim.table].append(Verdict(claim.id, saved, ref))
    for (tenant, table), verdicts in groups.items():
        for start in range(0, len(verdicts), MAX_CLAIMS_PER_COMMAND):
            yield tenant, SettleClaims(table, verdicts[start : start + MAX_CLAIMS_PER_COMMAND])
