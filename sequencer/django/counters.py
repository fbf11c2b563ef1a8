"""Plain integers, with the arguments of django-sequences and its order of commits."""

from collections.abc import Callable, Iterator
from datetime import date
from typing import NoReturn
from uuid import UUID

from django.apps import apps
from django.db import connections, router, transaction

from projections.numbers import MAX_NUMBER
from sequencer.api.documents import GLOBAL_TENANT
from sequencer.django.database import DjangoDatabase
from sequencer.django.logs import current_issuer
from sequencer.django.transactions import issue_in_transaction, require_installed
from sequencer.documents.claimed import MAX_OPEN_CLAIMS
from sequencer.documents.frameworks import ReadLastCounters
from sequencer.errors import InvalidInput, LogMismatch, UsageError
from sequencer.inputs import check_integer
from sequencer.orm.claims.fence import OwnRows
from sequencer.orm.claims.table import ClaimsTable
from sequencer.series.definitions import check_series_key

#: The table of django-sequences.
OLD_TABLE = "sequences_sequence"


def get_next_value(
    sequence_name: str = "default",
    initial_value: int = 1,
    reset_value: None = None,
    *,
    nowait: bool = False,
    using: str | None = None,
) -> int:
    """Return a counter's next value. The counter stays locked until the transaction ends.

    Counters begin at 1 or above, and one name is one counter in all your databases.

    Raises `InvalidInput` for a `reset_value`, since values would repeat, and `LogMismatch` for a
    counter of django-sequences that was not imported. With `nowait`, a locked counter raises
    Django's `OperationalError`.
    """
    _refuse_reset(reset_value)
    return get_next_values(1, sequence_name, initial_value, nowait=nowait, using=using)[0]


def get_next_values(
    batch_size: int,
    sequence_name: str = "default",
    initial_value: int = 1,
    *,
    nowait: bool = False,
    using: str | None = None,
) -> range:
    """Return a counter's next `batch_size` values. Raises as `get_next_value` does.

    A batch has at most 10,000 values, and each is a write to the log.
    """
    count = check_integer("`batch_size`", batch_size, 0, MAX_OPEN_CLAIMS)
    first = check_integer("`initial_value`", initial_value, 1, MAX_NUMBER)
    name, alias = check_series_key(sequence_name), _database(using)
    values, rows = range(0), _OldCounter(alias, name)
    with transaction.atomic(alias):
        if nowait:
            ClaimsTable(DjangoDatabase(connections[alias])).require_unlocked(GLOBAL_TENANT, name)
        while len(values) < count:
            number, _ = issue_in_transaction(
                alias, GLOBAL_TENANT, name, counting_from=first, rows=rows
            )
            # After a number that was passed over as taken, the range begins again.
            start = values.start if values and number.counter == values.stop else number.counter
            values = range(start, number.counter + 1)
    return values


def get_last_value(sequence_name: str = "default", *, using: str | None = None) -> int | None:
    """Return the last value that was committed, or taken by this transaction, or None."""
    name, alias = check_series_key(sequence_name), _database(using)
    database = DjangoDatabase(connections[alias])
    last = current_issuer().settler.ask(database, GLOBAL_TENANT, ReadLastCounters(name))
    claims = {UUID(claim): counter for counter, claim in last.claimed}
    visible = [
        claims[each] for each, row in ClaimsTable(database).read([*claims]).items() if row.saved
    ]
    if not (highest := max(visible, default=last.final)):
        _OldCounter(alias, name).require_imported()
    return highest or None


class Sequence:
    """A counter with its arguments, which is also an endless iterator of its values."""

    def __init__(
        self,
        sequence_name: str = "default",
        initial_value: int = 1,
        reset_value: None = None,
        *,
        using: str | None = None,
    ) -> None:
        _refuse_reset(reset_value)
        self.sequence_name = sequence_name
        self.initial_value = initial_value
        self.using = using

    def get_next_value(self, *, nowait: bool = False) -> int:
        """As the function of this name."""
        return self.get_next_values(1, nowait=nowait)[0]

    def get_next_values(self, batch_size: int, *, nowait: bool = False) -> range:
        """As the function of this name."""
        return get_next_values(
            batch_size, self.sequence_name, self.initial_value, nowait=nowait, using=self.using
        )

    def get_last_value(self) -> int | None:
        """As the function of this name."""
        return get_last_value(self.sequence_name, using=self.using)

    def delete(self) -> NoReturn:
        """Raises `UsageError`, since values would repeat."""
        raise UsageError(NO_DELETE)

    def __iter__(self) -> "Sequence":
        return self

    def __next__(self) -> int:
        return self.get_next_value()


NO_DELETE = "`delete` would let a counter repeat its values; use a counter of another name"


def _refuse_reset(reset_value: object) -> None:
    if reset_value is not None:
        raise InvalidInput(
            "`reset_value` would repeat values; take the value modulo your limit, or define a "
            "series with a reset"
        )


def _database(using: str | None) -> str:
    require_installed()
    return using or str(router.db_for_write(apps.get_model("sequencer", "Claim")))


class _OldCounter(OwnRows):
    """The row that django-sequences has left for a counter."""

    def __init__(self, using: str, name: str) -> None:
        self.key = OLD_TABLE
        self._connection = connections[using]
        self._name = name

    def dates_of(self, value: str) -> Iterator[date | None]:
        return iter(())

    def matching(self, prefix: str, fits: Callable[[str], bool]) -> Iterator[tuple[str, None, str]]:
        self.require_imported()
        return iter(())

    def require_imported(self) -> None:
        """For a counter of which the log knows no value."""
        if OLD_TABLE not in self._connection.introspection.table_names():
            return
        column = self._connection.ops.quote_name("last")
        query = f"SELECT {column} FROM {OLD_TABLE} WHERE name = %s AND {column} > 0"
        for (last,) in DjangoDatabase(self._connection).run(query, self._name):
            raise LogMismatch(
                f"django-sequences has counted {self._name!r} up to {last}, but the log would "
                "start again; run `manage.py import_django_sequences` without --pattern"
            )
