"""The client of `sequencer serve`. It needs nothing beyond the standard library."""
