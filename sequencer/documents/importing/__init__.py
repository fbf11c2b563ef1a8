"""Brings in counters and past documents from a file."""
