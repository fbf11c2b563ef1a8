"""The event, the two ports (PLog and Store) and their adapters. Internal: use `sequencer`."""
