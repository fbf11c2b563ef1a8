"""Makes a number void if the application's transaction commits, and only then.

The wish is a row in the claims table, and so shares the transaction's fate. After the commit the
log is told, and the row is deleted. If a crash comes between, the next void or reclaim does both.
"""

import json
from uuid import UUID, uuid4

from sequencer.documents.claimed import OfferedNumber
from sequencer.documents.voiding import VoidNumber
from sequencer.errors import DocumentRefused
from sequencer.orm.claims.rows import insert, new_row
from sequencer.orm.claims.settler import Settler, read_claims
from sequencer.orm.claims.table import Claim, ClaimsTable
from sequencer.orm.database import Database
from storage_adapters.loggers import logger

# It sorts after "table", where version 0.2 does not look, and after the rows of the fence.
_PREFIX = "v"


def request_void(table: ClaimsTable, number: OfferedNumber, reason: str, seconds: float) -> str:
    """Inside the transaction. Returns the schema of the table that holds the wish."""
    content = {
        "tenant": number.tenant,
        "series": number.series,
        "period": number.period,
        "value": number.value,
        "reason": reason,
        "claim": number.id and number.id.hex,
    }
    # On SQLite this makes the transaction the writer, as storing the identity requires.
    table.database.run(insert(table.name), *new_row(_PREFIX + uuid4().hex[1:], "void", content))
    return table.identity(seconds).schema


def complete_voids(database: Database, schema: str | None, settler: Settler) -> None:
    """Carry out every wish that this connection sees. It must be in no transaction."""
    table = ClaimsTable(database, schema)
    query = f"SELECT id, content FROM {table.name} WHERE id > %s AND kind = 'void'"
    with database.ending_with(database.end_reading):
        wishes = [(key, json.loads(content)) for key, content in database.run(query, _PREFIX)]
        identity = table.known_identity() if wishes else None
        claims = [
            Claim(UUID(wish["claim"]), wish["tenant"], identity)
            for _, wish in wishes
            if wish["claim"] and identity
        ]
        # The log refuses to make a number void that it still holds as reserved.
        settler.tell(database, claims, read_claims(database, claims))
        for key, wish in wishes:
            void = VoidNumber(wish["series"], wish["value"], wish["reason"], wish["period"])
            try:
                settler.ask(database, wish["tenant"], void)
            except DocumentRefused as error:
                logger.warning("%s is not void yet: %s", wish["value"], error)
            else:
                table.delete(key)
