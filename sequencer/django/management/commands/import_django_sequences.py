"""`manage.py import_django_sequences`: go on where django-sequences stopped."""

import argparse
import re
from typing import Any

from django.core.management.base import BaseCommand, CommandError
from django.db import DEFAULT_DB_ALIAS, connections

from sequencer.api.documents import GLOBAL_TENANT
from sequencer.django.counters import OLD_TABLE
from sequencer.django.numbers import connection
from sequencer.documents.results import ImportedCounter
from sequencer.errors import SequencerError


class Command(BaseCommand):  # type: ignore[misc]
    help = "Continue the counters in the table of django-sequences. It may be repeated."

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        parser.add_argument("--database", default=DEFAULT_DB_ALIAS)
        parser.add_argument(
            "--pattern",
            default="(?P<series>.+)",
            help="splits a counter's name, with the groups series, tenant and period",
        )
        parser.add_argument(
            "--tenant", help="the tenant's name, where {} stands for the group: shop.org:{}"
        )
        parser.add_argument("--dry-run", action="store_true", help="show, and change nothing")

    def handle(
        self, database: str, pattern: str, tenant: str | None, dry_run: bool, **_: Any
    ) -> None:
        counters = _counters(database, _compile(pattern), tenant)
        for counter in counters:  # All are checked before the first is written.
            _import(counter, dry_run=True)
        for counter in counters:
            done = _import(counter, dry_run=dry_run)
            self.stdout.write(
                f"{counter['name']!r}: tenant {done.tenant!r}, series {done.series!r}, period "
                f"{done.period} {'would go' if dry_run else 'goes'} on after {done.after}"
                + ("" if done.defined else " (the series has no definition)")
            )


def _compile(pattern: str) -> re.Pattern[str]:
    try:
        compiled = re.compile(pattern, re.S)
    except re.error as error:
        raise CommandError(f"--pattern is no regular expression: {error}") from None
    if not {"series"} <= set(compiled.groupindex) <= {"series", "tenant", "period"}:
        raise CommandError("--pattern needs the group series, and may have tenant and period")
    return compiled


def _counters(database: str, pattern: re.Pattern[str], tenant: str | None) -> list[dict[str, Any]]:
    if database not in connections:
        raise CommandError(f"settings.DATABASES has no {database!r}")
    source = connections[database]
    if OLD_TABLE not in source.introspection.table_names():
        raise CommandError(f"the database {database!r} has no table {OLD_TABLE}")
    with source.cursor() as cursor:
        cursor.execute(
            f"SELECT name, {source.ops.quote_name('last')} FROM {OLD_TABLE} ORDER BY name"
        )
        rows = cursor.fetchall()
    counters = []
    for name, last in rows:
        if not (match := pattern.fullmatch(name)):
            raise CommandError(f"the counter {name!r} does not match --pattern")
        parts = match.groupdict()
        owner = parts.get("tenant")
        if tenant and (owner or "{}" not in tenant):
            owner = tenant.replace("{}", owner or "")
        counters.append(parts | {"name": name, "last": last, "tenant": owner or GLOBAL_TENANT})
    return counters


def _import(counter: dict[str, Any], *, dry_run: bool) -> ImportedCounter:
    try:
        return connection().documents.import_counter(
            counter["tenant"],
            counter["series"],
            counter["last"],
            period=counter.get("period"),
            reason="continued from django-sequences",
            dry_run=dry_run,
        )
    except SequencerError as error:
        raise CommandError(f"the counter {counter['name']!r}: {error}") from None
