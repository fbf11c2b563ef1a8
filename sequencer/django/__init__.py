"""Gapless numbers and projectors inside Django's transactions. See docs/django.md."""

from typing import TYPE_CHECKING

from sequencer.django import counters
from sequencer.django.counters import Sequence, get_last_value, get_next_value, get_next_values
from sequencer.django.fields import DocumentNumberField
from sequencer.django.instances import peek, void
from sequencer.django.numbers import connection, get_current_sequence, issue, next_sequence
from sequencer.django.projectors import projector

__all__ = [
    "DocumentNumberField",
    "Sequence",
    "connection",
    "get_current_sequence",
    "get_last_value",
    "get_next_value",
    "get_next_values",
    "issue",
    "next_sequence",
    "peek",
    "projector",
    "void",
]

if not TYPE_CHECKING:  # A type checker would take every misspelt name for this module's.

    def __getattr__(name: str) -> object:
        """Whoever changes an import of django-sequences' `delete` learns why there is none."""
        if name == "delete":
            raise ImportError(counters.NO_DELETE)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
