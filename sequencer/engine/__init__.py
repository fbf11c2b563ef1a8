"""The one mechanism: cache, unflushed changes and store, with one flusher and one actualizer."""
