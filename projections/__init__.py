"""Pure folds from an event to changes of the store. Internal: use `sequencer`."""
