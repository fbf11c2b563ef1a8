"""The ways in which a call reaches a command processor."""
