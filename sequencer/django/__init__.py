"""Gapless numbers and projectors inside Django's transactions. See docs/django.md."""

from sequencer.django.fields import DocumentNumberField
from sequencer.django.numbers import connection, get_current_sequence, issue, next_sequence
from sequencer.django.projectors import projector

__all__ = [
    "DocumentNumberField",
    "connection",
    "get_current_sequence",
    "issue",
    "next_sequence",
    "projector",
]
