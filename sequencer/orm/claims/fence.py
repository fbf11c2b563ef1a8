"""The fence: a number enters the application's transaction only with a row whose key it is.

The log decides which number comes next, and the application's database has the last word. Where
the database has the number already, the log is wrong about it, and that is called a clash.
"""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from datetime import date
from uuid import UUID, uuid4

from sequencer.documents.arguments import at_text
from sequencer.documents.claimed import Offer, OfferedNumber, UnusedPeriod
from sequencer.errors import DocumentRefused, LogMismatch
from sequencer.orm.claims.identity import Identity
from sequencer.orm.claims.rows import digest, insert, new_row
from sequencer.orm.claims.table import ClaimsTable, object_in
from sequencer.series.periods import day_of, period_of
from sequencer.series.reading import period_pattern
from storage_adapters.events.document_changes import Definition, ObjectRef

REMEDY = (
    "If the log is the wrong one, connect the right one. If the rows were numbered without this "
    "log, bring them in with `manage.py reconcile_numbers --adopt`, or `Numbers.reconcile` with "
    "`adopt=True`"
)
# Version 0.2 sets no fence, and deletes a claim after so long.
_KEPT_BY_0_2_SECONDS = 7 * 86_400
_FENCED_VERSION = 8


def new_claim_id() -> UUID:
    """Its UUID version shows in the log that the number, if saved, has a row in the fence."""
    text = uuid4().hex
    return UUID(f"{text[:12]}{_FENCED_VERSION}{text[13:]}")


class OwnRows(ABC):
    """One tenant's rows in the application's own tables, which may be older than the fence."""

    #: Tells these rows from others with the same tenant and series.
    key: object

    @abstractmethod
    def dates_of(self, value: str) -> Iterable[date | None]:
        """The date of each row with this number. Nothing, if no index would find it quickly."""

    @abstractmethod
    def matching(
        self, prefix: str, fits: Callable[[str], bool]
    ) -> Iterable[tuple[str, date | None, str]]:
        """The number, date and name of each row whose number has the prefix and fits."""


class Fence:
    """The fence's row for one number."""

    def __init__(self, table: ClaimsTable, offer: Offer, number: OfferedNumber) -> None:
        self._table = table
        self._offer = offer
        self._number = number
        period = number.period if offer.per_period else ""
        # Version 0.2 takes every row whose ID sorts below "table" for a claim.
        self._key = "u" + digest(number.tenant, number.series, number.value, period)[:31]
        self._inserted = False

    def admits(self, ref: ObjectRef | None, rows: OwnRows | None = None) -> bool:
        """Insert the row, unless the database has the number. It may wait for a transaction."""
        if rows and any(map(self._is_the_same_number, rows.dates_of(self._number.value))):
            return False
        database, statement = self._table.database, insert(self._table.name)
        # MariaDB counts a row that stays as it is like a new one, and a changed one as two.
        otherwise = (
            "ON DUPLICATE KEY UPDATE created_ms = created_ms + 1"
            if database.is_mysql
            else "ON CONFLICT DO NOTHING"
        )
        row = new_row(self._key, "number", {"object_ref": ref})
        self._inserted = database.change(f"{statement} {otherwise}", *row) == 1
        return self._inserted

    def withdraw(self) -> None:
        if self._inserted:
            self._table.delete(self._key)

    def admits_again(self, ref: ObjectRef, identity: Identity) -> bool:
        """Whether the number that the log has for an object is that of this database's object.

        Another database, or this one before it was restored, may have had an object with the
        same key. Raises `DocumentRefused` where that cannot be told.
        """
        table, number, claimed_in = self._table, self._number, self._offer.claims_table
        query = f"SELECT content FROM {table.name} WHERE id = %s {table.latest}"
        for (content,) in table.database.run(query, self._key):
            return object_in(content) in (None, ref)
        fenced = number.id is not None and number.id.version == _FENCED_VERSION
        if number.id and (fenced or claimed_in) and not table.read([number.id], latest=True):
            if fenced or time.time() - number.issued_at.timestamp() < _KEPT_BY_0_2_SECONDS:
                return False
            if claimed_in != identity.name:
                raise DocumentRefused(
                    f"the log gave {number.value} to the object {ref} of another database, or of "
                    "this one before it moved. If that is this object, get its number from "
                    "`documents.find_by_object`; if not, name this object's type differently"
                )
        return self.admits(ref) or self.admits_again(ref, identity)

    def _is_the_same_number(self, at: date | None) -> bool:
        """Where each period prints the same values, only a row's date tells its period."""
        if not self._offer.per_period:
            return True
        definition = self._offer.definition
        return bool(definition and at and _period_at(definition, at) == self._number.period)


def require_log_knows(
    rows: OwnRows, tenant: str, series: str, unused: UnusedPeriod, knows: Callable[[str], bool]
) -> None:
    """Raises `LogMismatch` if a row has a number of a period that the log is about to begin.

    `knows` asks the log again, since another transaction may have begun the period meanwhile.
    """
    definition = unused.definition
    prefix, fits = period_pattern(definition, unused.name)
    for value, at, row in rows.matching(prefix, fits):
        if definition.unique_within == "period" and not (
            _period_at(definition, at) == unused.name if at else unused.first_of_series
        ):
            continue
        if not knows(value):
            raise LogMismatch(
                f"{row} has the number {value}, but the log has no number yet for tenant "
                f"{tenant!r} in period {unused.name} of series {series!r}, and would start again "
                f"from {definition.first}. {REMEDY}"
            )


def _period_at(definition: Definition, at: date) -> str:
    return period_of(definition, day_of(definition, at_text(at), 0))
