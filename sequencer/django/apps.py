"""The app that `INSTALLED_APPS` names."""

from typing import Any

from django.apps import AppConfig
from django.core import checks
from django.core.signals import setting_changed
from django.db import connections
from django.db.models.signals import post_migrate

from sequencer.django import logs
from sequencer.django.database import DjangoDatabase
from sequencer.django.internals import check_wrapped_methods
from sequencer.django.settings import check_settings
from sequencer.orm.claims.identity import store_identity
from sequencer.orm.claims.rows import TABLE


class SequencerConfig(AppConfig):  # type: ignore[misc]
    name = "sequencer.django"
    label = "sequencer"

    def ready(self) -> None:
        logs.note_real_databases()
        checks.register(check_settings)
        checks.register(check_wrapped_methods)
        setting_changed.connect(logs.on_setting_changed)
        post_migrate.connect(logs.on_migrate_or_flush)
        post_migrate.connect(_create_identity, sender=self)


def _create_identity(using: str, **_: Any) -> None:
    """The first number would need a second connection for it, which cannot see a new table yet."""
    connection = connections[using]
    if connection.vendor == "postgresql" and TABLE in connection.introspection.table_names():
        store_identity(DjangoDatabase(connection), None)
