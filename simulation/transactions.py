"""Numbers inside the application's transaction: the log's side of `sequencer.orm.claims`."""

import asyncio
import json
from collections.abc import Iterable
from contextlib import suppress
from typing import Any
from uuid import UUID

from msgspec.structs import replace

from sequencer.api.commands import send_operation
from sequencer.documents.claimed import OpenClaims, ReserveClaimed, SettleClaims, Verdict
from sequencer.documents.reservations import ReserveNumber
from sequencer.processor.operations import Operation
from simulation.application import Application, Claim
from simulation.shop import SERIES
from simulation.witness import Witness
from simulation.world import World
from storage_adapters.errors import OutcomeUnknown

#: Two databases share the log. Neither sees the other's claims.
_TABLES = ("shop", "its copy")


class Transactions:
    def __init__(
        self, world: World, application: Application, reservations: list[tuple[str, UUID]]
    ) -> None:
        """Each reservation goes into `reservations`, for other callers to try to end it by hand."""
        self._reservations = reservations
        self._random = world.random
        self._claims = application.claims

    async def run(self, seq: Witness, tenant: str, series: str) -> None:
        """One transaction, which may outlast its reservation."""
        random = self._random
        claim, claim_id = Claim(random.choice(_TABLES), seq.process), UUID(int=len(self._claims))
        self._claims[str(claim_id)] = claim
        reserve = ReserveNumber(series, random.choice((0.005, 0.005, 10)))
        committed = False
        try:
            await self._reserve(seq, tenant, ReserveClaimed(claim.table, claim_id, reserve))
            self._reservations.append((tenant, claim_id))
            if random.random() < 0.3:
                await self._settle(seq, tenant, random.choice(_TABLES), [str(claim_id)])
            await asyncio.sleep(random.choice((0, 0.03, 0.4)))
            committed = random.random() < 0.6
        finally:
            claim.committed = committed
        if random.random() < 0.7:
            await self._settle(seq, tenant, claim.table, [str(claim_id)])

    async def settle_all(self, seq: Witness, tenants: Iterable[str]) -> None:
        for tenant in tenants if self._claims else ():
            for table in _TABLES:
                for series in SERIES:
                    ids = await _ask(seq, tenant, OpenClaims(table, series))
                    await self._settle(seq, tenant, table, ids)

    async def _reserve(self, seq: Witness, tenant: str, operation: ReserveClaimed) -> None:
        with suppress(OutcomeUnknown):  # The command may be repeated.
            offer = await _ask(seq, tenant, operation)
            if "number" in offer:
                return
            await self._settle(seq, tenant, operation.claims_table, offer["unsettled"])
        await _ask(seq, tenant, replace(operation, settled=True))

    async def _settle(self, seq: Witness, tenant: str, table: str, ids: Iterable[str]) -> None:
        verdicts = []
        for each in ids:
            claim = self._claims[each]
            saved = claim.saved() if claim.table == table else False
            if saved is not None:
                verdicts.append(Verdict(UUID(each), saved))
        if verdicts:
            await _ask(seq, tenant, SettleClaims(table, verdicts))


async def _ask(seq: Witness, tenant: str, operation: Operation) -> Any:
    return json.loads(await send_operation(seq, tenant, operation))
