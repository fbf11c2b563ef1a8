"""`sequencer serve`: the commands of the embedded processor, over HTTP."""
