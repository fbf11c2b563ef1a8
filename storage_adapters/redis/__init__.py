"""Redis as the store: one server, a cluster, or the primary that Sentinel names."""

from storage_adapters.redis.store import open_store

__all__ = ["open_store"]
