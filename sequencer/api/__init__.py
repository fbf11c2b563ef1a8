"""The ways to open a log from Python: `connect`, its blocking twin, `Client` and `Admin`."""
