"""Redis as the store: `redis://HOST:PORT/DB`, or `rediss://` for TLS."""

from storage_adapters.redis.store import open_store

__all__ = ["open_store"]
