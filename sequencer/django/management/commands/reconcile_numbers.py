"""`manage.py reconcile_numbers`: compare the numbered models with the log."""

import argparse
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from django.apps import apps
from django.core.management.base import BaseCommand, CommandError
from django.db import connections, models, router

from sequencer.django.database import DjangoDatabase
from sequencer.django.logs import current_issuer, require_matching_log
from sequencer.django.own_rows import UNREADABLE, column_of, numbered_fields
from sequencer.documents.arguments import at_text
from sequencer.errors import SequencerError
from sequencer.orm.claims.rows import TABLE
from sequencer.orm.claims.table import nameable
from sequencer.orm.claims.voids import complete_voids
from sequencer.orm.reconciling.ledger import AppRow
from sequencer.orm.reconciling.reconciler import Reconciler

_ROWS_PER_QUERY = 2000


class Command(BaseCommand):  # type: ignore[misc]
    help = "Compare each numbered model with the log. Exits with 1 if they differ."

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        add = parser.add_argument
        add("labels", nargs="*", metavar="app.Model", help="only the series of these models")
        add("--adopt", action="store_true", help="bring in the rows that the log lacks")
        add("--dry-run", action="store_true", help="with --adopt: show, and change nothing")
        add("--tenant", action="append", help="only this tenant; may be repeated")
        add(
            "--database",
            action="append",
            help="where the rows are; may be repeated (default: where each model is written)",
        )
        add(
            "--ignore-other-formats",
            action="store_true",
            help="pass over old numbers that the series does not print",
        )

    def handle(self, labels: list[str], database: list[str] | None, **options: Any) -> None:
        series = {field.series for field in _fields_of(labels)}
        # A number that another model of the series has is no number without a row.
        fields = [field for field in numbered_fields() if field.series in series]
        places = [(field, alias) for field in fields for alias in _databases(field, database)]
        self._tenants_without_rows = set(options["tenant"] or ())
        self._some_tenant: str | None = None
        try:
            self._reconciler = Reconciler(
                issuer=current_issuer(),
                series=series,
                tenants=options["tenant"],
                adopt=options["adopt"],
                dry_run=options["dry_run"],
                ignore_other_formats=options["ignore_other_formats"],
                tell=self.stdout.write,
            )
            found = self._reconciler.run(self._all_rows(places))
        except SequencerError as error:
            raise CommandError(str(error), returncode=2) from None
        self._advise()
        summary = f"{found.rows:,} numbered rows compared"
        if options["adopt"]:
            summary += f", {found.adopted:,} {'would be ' * options['dry_run']}adopted"
        if options["ignore_other_formats"] and (ignored := self._reconciler.in_other_formats):
            summary += f", {ignored:,} in other formats ignored"
        if found.count:
            raise CommandError(f"{summary}; differences: {found.count:,}", returncode=1)
        self.stdout.write(f"{summary}; no differences")

    def _advise(self) -> None:
        """Say what to do next. These notes come last, where a long list does not bury them."""
        reconciler, write = self._reconciler, self.stdout.write
        for tenant in sorted(self._tenants_without_rows):
            example = f"; one has the tenant {self._some_tenant!r}" if self._some_tenant else ""
            write(f"note: no numbered row has the tenant {tenant!r}{example}")
        if reconciler.unadopted:
            write("note: if this is the right log, --adopt brings in the rows that it lacks")
        if reconciler.in_other_formats and not reconciler.ignore_other_formats:
            write(
                "note: if the series should go on from the numbers that do not fit, correct its "
                "format; if not, pass --ignore-other-formats"
            )

    def _all_rows(self, places: list[tuple[Any, str]]) -> Iterator[AppRow]:
        for field, alias in places:
            require_matching_log(connections[alias])
            yield from self._rows(field, alias)
        # A row may have been deleted together with a void that the log has not heard of yet.
        for connection in map(connections.__getitem__, {alias for _, alias in places}):
            if not connection.in_atomic_block and TABLE in connection.introspection.table_names():
                complete_voids(DjangoDatabase(connection), None, current_issuer().settler)

    def _rows(self, field: Any, alias: str) -> Iterator[AppRow]:
        unnumbered = 0
        for instance in _instances(field, alias):
            name = f"{field.model._meta.label} {_shown(instance.pk)}"
            value = getattr(instance, field.attname)
            if not value:
                with suppress(*UNREADABLE):
                    unnumbered += field.sources.is_due(instance)
                continue
            ref = nameable(field.object_ref(instance))
            try:
                tenant, at = field.sources.tenant(instance), field.sources.at(instance)
                at_text(at)
            except UNREADABLE as error:
                self._reconciler.report(f"{name} has {value!r}, but no tenant or date: {error}")
            else:
                self._tenants_without_rows.discard(tenant)
                self._some_tenant = tenant
                yield AppRow(tenant, field.series, value, at, ref, name)
        if unnumbered:
            self.stdout.write(f"note: {unnumbered:,} rows get their {field} at their next save")


def _fields_of(labels: list[str]) -> list[Any]:
    fields = [] if labels else numbered_fields()
    for label in labels:
        try:
            model = apps.get_model(label)
        except (LookupError, ValueError):
            raise CommandError(f"{label!r} is no model; write app.Model", returncode=2) from None
        if not (own := [each for each in numbered_fields() if issubclass(model, each.model)]):
            raise CommandError(f"{label} has no DocumentNumberField", returncode=2)
        fields += own
    if not fields:
        raise CommandError("no model has a DocumentNumberField", returncode=2)
    return fields


def _databases(field: Any, given: list[str] | None) -> list[str]:
    """Those that have the model's table. A replica may lag, so it is never the default."""
    aliases = dict.fromkeys(given or [router.db_for_write(field.model)])
    if unknown := [alias for alias in aliases if alias not in connections]:
        raise CommandError(f"settings.DATABASES has no {unknown[0]!r}", returncode=2)
    table = field.model._meta.db_table
    return [each for each in aliases if table in connections[each].introspection.table_names()]


def _instances(field: Any, alias: str) -> Iterator[Any]:
    """A page at a time, since MariaDB and poolers have no cursor on the server."""
    rows = models.QuerySet(field.model, using=alias).order_by("pk")
    for source in field.sources.by_role.values():
        if column := column_of(field.model, source):
            *path, last = source.split(".")
            path += [last] if column.is_relation and last != column.attname else []
            rows = rows.select_related("__".join(path)) if path else rows
    page = list(rows[:_ROWS_PER_QUERY])
    while page:
        yield from page
        page = list(rows.filter(pk__gt=page[-1].pk)[:_ROWS_PER_QUERY])


def _shown(key: object) -> str:
    return repr(key) if isinstance(key, str) else str(key)
