"""Writes the archive, checks it and trims the log. `sequencer/engine/archive` reads it."""
