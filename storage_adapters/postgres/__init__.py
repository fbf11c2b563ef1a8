"""PostgreSQL as the log, the store or both: `postgresql://USER:PASSWORD@HOST:PORT/DATABASE`."""

from storage_adapters.errors import InvalidInput

try:
    import psycopg  # noqa: F401
except ImportError:
    raise InvalidInput(
        'PostgreSQL needs its driver: pip install "plog-sequencer[postgres]"'
    ) from None

from storage_adapters.postgres.log import open_log
from storage_adapters.postgres.store import open_store, open_store_beside

__all__ = ["open_log", "open_store", "open_store_beside"]
