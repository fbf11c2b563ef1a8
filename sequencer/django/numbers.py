"""The calls of `sequencer.django`."""

from datetime import date

from django.db import DEFAULT_DB_ALIAS, models, transaction

from sequencer.api.blocking.connection import BlockingConnection
from sequencer.api.documents import GLOBAL_TENANT
from sequencer.django.logs import current_issuer
from sequencer.django.own_rows import TenantRows
from sequencer.django.references import ref_of, tenant_name
from sequencer.django.transactions import issue_in_transaction
from sequencer.documents.arguments import FieldValues, Ref, build
from sequencer.documents.issuing import NextSequence
from sequencer.documents.results import DocumentNumber
from sequencer.inputs import Identifier
from sequencer.series.definitions import check_series_key


def connection() -> BlockingConnection:
    """The project's connection to the log, for `define`, `find`, `report` and the like.

    Its calls are no part of any database transaction. Raises `InvalidInput` for a wrong setting.

    Under a test runner it leads to the test's own log. In a `TestCase` nothing commits, so that log
    shows numbers as reserved, unless you use `captureOnCommitCallbacks(execute=True)`. Tests that
    use no database, and those with `serialized_rollback`, share their log with the next test.
    """
    return current_issuer().connection


def issue(
    tenant: Identifier | models.Model,
    series: str,
    *,
    object_ref: Ref | models.Model | None = None,
    at: date | None = None,
    fields: FieldValues | None = None,
    using: str | None = None,
    actor: Identifier | models.Model | None = None,
) -> DocumentNumber:
    """Take a number that is kept if the open transaction commits, and released if it does not.

    Returns the number. An object that has a number gets that one again. The audit shows `actor`.
    Raises `TransactionManagementError` outside `atomic`, and else what `documents.issue` raises.

    `using` is the database that gets the document. In an async view, put the `atomic` block in a
    function for `sync_to_async`.
    """
    if isinstance(object_ref, models.Model):
        object_ref = ref_of(object_ref)
    alias, name = using or DEFAULT_DB_ALIAS, tenant_name(tenant)
    rows = TenantRows(alias, name, series)
    return issue_in_transaction(
        alias,
        name,
        series,
        object_ref=object_ref,
        at=at,
        fields=fields,
        rows=rows,
        actor=tenant_name(actor),
    )[0]


def next_sequence(
    scope: str,
    org: Identifier | models.Model | None = None,
    *,
    prefix: str | None = None,
    pad_width: int | None = None,
    include_year: bool | None = None,
    using: str | None = None,
) -> str:
    """A number such as `invoice-2026-000001`, from a series that needs no definition.

    Inside `atomic` it ends as one from `issue` does, and outside it is kept at once. Raises what
    `documents.next_sequence` raises.
    """
    style = build(
        NextSequence,
        series=check_series_key(scope),
        prefix=prefix,
        pad_width=pad_width,
        include_year=include_year,
    )
    alias, tenant = using or DEFAULT_DB_ALIAS, GLOBAL_TENANT if org is None else tenant_name(org)
    with transaction.atomic(alias):
        rows = TenantRows(alias, tenant, scope)
        return issue_in_transaction(alias, tenant, scope, style=style, rows=rows)[0].value


def get_current_sequence(scope: str, org: Identifier | models.Model | None = None) -> str | None:
    """The last number of a series that is not released, or None. Uses no number."""
    tenant = None if org is None else tenant_name(org)
    return connection().documents.get_current_sequence(scope, tenant)
