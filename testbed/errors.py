"""The one error that the testbed raises."""


class SetupError(Exception):
    """A server cannot be installed, started or stopped."""
