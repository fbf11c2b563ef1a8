"""`manage.py sequencer`: the command line, with the project's settings."""

import argparse
from itertools import pairwise
from typing import Any

from django.core.management.base import BaseCommand, CommandError
from django.db import connections

from sequencer.cli import app
from sequencer.cli.common import project_settings
from sequencer.django.database import DjangoDatabase
from sequencer.django.logs import current_arguments, current_issuer
from sequencer.errors import SequencerError
from sequencer.orm.claims.rows import TABLE


class Command(BaseCommand):  # type: ignore[misc]
    help = "Run the sequencer's command line with settings.SEQUENCER. Try: sequencer status"
    requires_system_checks = ()

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        parser.add_argument("words", nargs=argparse.REMAINDER, help="a command and its options")

    def handle(self, words: list[str], **_: Any) -> None:
        try:
            arguments = current_arguments()
            if ("documents", "reclaim") in pairwise(words) and "--help" not in words:
                self._settle_claims()
        except SequencerError as error:
            raise CommandError(str(error), returncode=2) from None
        for key in ("app", "reservation_ttl_seconds"):
            arguments.pop(key, None)
        token = project_settings.set(arguments)
        try:
            app(words, prog_name="manage.py sequencer")
        except SystemExit as ending:
            if ending.code:
                raise
        finally:
            project_settings.reset(token)

    def _settle_claims(self) -> None:
        databases = [
            DjangoDatabase(connection)
            for connection in connections.all()
            if not connection.in_atomic_block and TABLE in connection.introspection.table_names()
        ]
        if databases and (count := current_issuer().settle_all(databases)):
            self.stderr.write(f"{count} settled by their claims", style_func=str)
