"""SQLite as the log, the store or both: `sqlite:///relative.db` or `sqlite:////absolute.db`."""

from storage_adapters.sqlite.log import open_log
from storage_adapters.sqlite.store import open_store

__all__ = ["open_log", "open_store"]
