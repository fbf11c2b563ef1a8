"""The archive: older events and snapshots, in a folder or a bucket.

Start at `log.py`, which makes one log of the archive and the live log. `segments.py` and
`snapshots.py` hold the two stored formats. `sequencer/recovery/archiving` writes them.
"""
