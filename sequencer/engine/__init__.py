"""The `Sequencer`, and the parts that it shares with the command processor.

Start at `sequencer.py`. It keeps its values in a `State`: a cache, the unflushed changes and the
store. A `Flusher` saves them with a checkpoint, and an `Actualizer` replays the log's tail.
"""
