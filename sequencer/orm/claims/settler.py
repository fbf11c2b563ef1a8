"""Decides from the claims table how a reservation ends, and tells the log.

A claim is inserted before its number is reserved, and only once. So when a reservation exists, its
claim is committed, or held by an open transaction, or gone for good. A claim that can be read
means commit. One that cannot be read is told from an open one by inserting a tombstone under its
key: that insert waits for an open transaction, and we then give up and leave the number reserved.

After a lost answer to COMMIT, the same test decides. Except on SQLite, it runs on a short-lived
connection outside the application's pool, and gives up after `timeout_seconds`. On MariaDB and
MySQL, asking for an object's number a second time locks a range of the table, so other claims can
wait for that transaction.
"""

from collections import defaultdict
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any
from uuid import UUID

import msgspec

from sequencer.documents.claimed import MAX_CLAIMS_PER_COMMAND, OpenClaims, SettleClaims, Verdict
from sequencer.documents.operation import result_type
from sequencer.orm.claims.identity import Identity
from sequencer.orm.claims.log import Log, never_failing
from sequencer.orm.claims.table import IDS_PER_STATEMENT, Claim, ClaimsTable, Row
from sequencer.orm.database import Database
from sequencer.processor.operations import Operation
from storage_adapters.loggers import logger

#: The claims whose fate is known.
Fates = dict[UUID, Row]

GONE = Row(saved=False)
BRIEF_WAIT_SECONDS = 0.02
# One settling passes over this many open transactions' claims, and leaves the rest to the next.
_MAX_WAITS = 5


def read_claims(database: Database, claims: Iterable[Claim]) -> Fates:
    fates: Fates = {}
    for table, group in _by_table(claims).items():
        fates |= ClaimsTable(database, table.schema).read([claim.id for claim in group])
    return fates


def find_fates(database: Database, claims: Sequence[Claim], *, ended: bool) -> Fates:
    """Through a connection that is in no transaction.

    `ended` says that the claims' transaction is surely over, so that no tombstone is needed.
    """
    with database.ending_with(database.end_reading):
        fates = read_claims(database, claims)
    unseen = [claim for claim in claims if claim.id not in fates]
    if ended:
        return fates | {claim.id: GONE for claim in unseen}
    return fates | _bury(database, unseen, BRIEF_WAIT_SECONDS)


def _bury(database: Database, claims: Sequence[Claim], wait_seconds: float) -> Fates:
    """Many at a time, and one by one where an open transaction holds one of them."""
    batches = [
        group[start : start + IDS_PER_STATEMENT]
        for group in _by_table(claims).values()
        for start in range(0, len(group), IDS_PER_STATEMENT)
    ]
    fates: Fates = {}
    waits = 0
    while batches and waits < _MAX_WAITS:
        batch = batches.pop(0)
        try:
            fates |= ClaimsTable(database, batch[0].table.schema).bury(batch, wait_seconds)
        except database.errors as error:
            if len(batch) > 1:
                batches[:0] = [[claim] for claim in batch]
            else:
                logger.info("reservation %s stays open: %s", batch[0].id, error)
                waits += 1
    return fates


def _by_table(claims: Iterable[Claim]) -> dict[Identity, list[Claim]]:
    groups = defaultdict(list)
    for claim in claims:
        groups[claim.table].append(claim)
    return groups


class Settler:
    def __init__(self, log: Log) -> None:
        self._log = log

    def ask(self, database: Database, tenant: str, operation: Operation, **caller: object) -> Any:
        answer = database.wait_for(lambda: self._log.send(tenant, operation, **caller))
        return msgspec.json.decode(answer, type=result_type(type(operation)))

    def tell(
        self, database: Database, claims: Iterable[Claim], fates: Fates, *, waiting: bool = True
    ) -> None:
        """End the reservations of those claims whose fate is known."""
        for tenant, operation in _commands(claims, fates):
            send = self._log.send if waiting else self._log.post
            database.wait_for(partial(send, tenant, operation))

    def settle_inside(
        self,
        database: Database,
        claims: Sequence[Claim],
        uncommitted: Container[UUID],
        wait_seconds: float = BRIEF_WAIT_SECONDS,
    ) -> list[Claim]:
        """Through the application's connection, which also sees its own `uncommitted` claims.

        Those are left alone, unless they are gone. Returns the other claims that stay open.

        On SQLite a second connection could not write, and none is needed: there is one writer at
        a time, and the caller must be that writer.
        """
        # A failure of this read has broken the application's transaction, and must reach it.
        seen = read_claims(database, claims)
        fates = {each: row for each, row in seen.items() if each not in uncommitted}
        unseen = [claim for claim in claims if claim.id not in seen]
        if database.dialect == "sqlite":
            fates |= {claim.id: GONE for claim in unseen}
        elif unseen:
            with never_failing(database):
                bury = partial(_bury, claims=unseen, wait_seconds=wait_seconds)
                fates |= database.apart(bury, self._log.timeout_seconds)
        with never_failing(database):
            self.tell(database, claims, fates)
            return [claim for claim in unseen if claim.id not in fates]
        return [claim for claim in claims if claim.id in fates or claim.id not in seen]

    def settle_series(self, database: Database, table: Identity, tenant: str, series: str) -> int:
        """Settle all that this table has open in a series, and return how many that ended."""
        ended: set[UUID] = set()
        while True:
            ids = self.ask(database, tenant, OpenClaims(table.name, series))
            claims = [Claim(each, tenant, table) for each in ids if each not in ended]
            if not (fates := find_fates(database, claims, ended=False)):
                return len(ended)
            self.tell(database, claims, fates)
            ended |= fates.keys()


def _commands(
    claims: Iterable[Claim], fates: Mapping[UUID, Row]
) -> Iterator[tuple[str, SettleClaims]]:
    """Each with its tenant."""
    groups: defaultdict[tuple[str, str], list[Verdict]] = defaultdict(list)
    for claim in claims:
        if row := fates.get(claim.id):
            verdict = Verdict(claim.id, row.saved, row.object_ref)
            groups[claim.tenant, claim.table.name].append(verdict)
    for (tenant, table), verdicts in groups.items():
        for start in range(0, len(verdicts), MAX_CLAIMS_PER_COMMAND):
            yield tenant, SettleClaims(table, verdicts[start : start + MAX_CLAIMS_PER_COMMAND])
