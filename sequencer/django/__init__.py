"""Gapless numbers inside Django's transactions. See docs/django.md."""

from sequencer.django.fields import DocumentNumberField
from sequencer.django.numbers import connection, get_current_sequence, issue, next_sequence

__all__ = ["DocumentNumberField", "connection", "get_current_sequence", "issue", "next_sequence"]
