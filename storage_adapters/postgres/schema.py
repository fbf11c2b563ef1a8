"""The tables of the schema `sequencer`, which the logs and stores of one database share."""

from hashlib import sha256

from storage_adapters.errors import StorageError, require_known_format
from storage_adapters.pool import Pool
from storage_adapters.postgres.connection import PostgresConnection
from storage_adapters.postgres.driver import query

SCHEMA_FORMAT = 1


def id_of(name: str) -> int:
    """Derived, not counted: in a restored database an ID could otherwise be another name's."""
    return int.from_bytes(sha256(name.encode()).digest()[:8]) >> 1


_EXISTS = """SELECT FROM pg_catalog.pg_tables
    WHERE schemaname = 'sequencer' AND tablename = 'schema_format'"""

# One call, so that a client that freezes holds no lock. Each statement in it sees what the flush
# before it committed, which the parts of a single statement would not.
_FLUSH_FUNCTION = """CREATE FUNCTION sequencer.flush(
    _store bigint, _partition integer, _generation bigint, _lowest bigint, _highest bigint,
    _to_generation bigint, _to_offset bigint, _to_digest text, _to_position bigint,
    _keys bytea[], _values bytea[], _expiries_ms bigint[], _deletes bytea[],
    _now_ms bigint, _max_dropped bigint
) RETURNS sequencer.checkpoints LANGUAGE plpgsql AS $flush$
DECLARE mark sequencer.checkpoints;
BEGIN
    -- A store may lose its last commits in a crash: replay makes them again.
    SET LOCAL synchronous_commit = off;
    INSERT INTO sequencer.checkpoints VALUES (_store, _partition) ON CONFLICT DO NOTHING;
    SELECT * INTO mark FROM sequencer.checkpoints
        WHERE store = _store AND partition = _partition FOR UPDATE;
    IF mark.generation <> _generation OR mark.next_offset NOT BETWEEN _lowest AND _highest THEN
        RETURN mark;
    END IF;
    INSERT INTO sequencer.state
        SELECT _store, _partition, mark.epoch, * FROM unnest(_keys, _values, _expiries_ms)
        ON CONFLICT (store, partition, epoch, key)
        DO UPDATE SET value = excluded.value, expires_ms = excluded.expires_ms;
    DELETE FROM sequencer.state WHERE ctid = ANY (ARRAY(
        SELECT (SELECT ctid FROM sequencer.state WHERE store = _store AND partition = _partition
            AND epoch = mark.epoch AND key = doomed) FROM unnest(_deletes) doomed));
    DELETE FROM sequencer.state WHERE ctid = ANY (ARRAY(
        SELECT ctid FROM sequencer.state WHERE store = _store AND partition = _partition
            AND epoch = mark.epoch AND expires_ms <= _now_ms
            ORDER BY expires_ms LIMIT _max_dropped));
    UPDATE sequencer.checkpoints SET generation = _to_generation, next_offset = _to_offset,
            digest = _to_digest, position = _to_position
        WHERE store = _store AND partition = _partition RETURNING * INTO mark;
    RETURN mark;
END $flush$"""

_LOCK = f"PERFORM pg_advisory_xact_lock({id_of('sequencer schema')})"
# IF NOT EXISTS would ask for a right that the owner of a ready-made schema may lack.
_CREATE_SCHEMA = """
    IF NOT EXISTS (SELECT FROM pg_catalog.pg_namespace WHERE nspname = 'sequencer') THEN
        CREATE SCHEMA sequencer;
    END IF"""
_CREATE_STORE = f"""
    CREATE TABLE IF NOT EXISTS sequencer.stores (
        id bigint PRIMARY KEY, name text NOT NULL, format integer NOT NULL, partitions integer);
    CREATE TABLE IF NOT EXISTS sequencer.checkpoints (
        store bigint, partition integer, epoch integer NOT NULL DEFAULT 0,
        generation bigint NOT NULL DEFAULT 0, next_offset bigint NOT NULL DEFAULT 1,
        digest text NOT NULL DEFAULT '', position bigint NOT NULL DEFAULT 0,
        PRIMARY KEY (store, partition));
    CREATE TABLE IF NOT EXISTS sequencer.state (
        store bigint, partition integer, epoch integer, key bytea, value bytea NOT NULL,
        expires_ms bigint, PRIMARY KEY (store, partition, epoch, key)) WITH (fillfactor = 80);
    CREATE INDEX IF NOT EXISTS state_expiry
        ON sequencer.state (store, partition, epoch, expires_ms) WHERE expires_ms IS NOT NULL;
    -- A checkpoint without its values would repeat numbers, so what is left of either must go.
    TRUNCATE sequencer.checkpoints, sequencer.state;
    DROP FUNCTION IF EXISTS sequencer.flush;
    {_FLUSH_FUNCTION}"""
_STORE_IS_WHOLE = """(SELECT count(*) = 3 FROM pg_catalog.pg_tables
        WHERE schemaname = 'sequencer' AND tablename IN ('stores', 'checkpoints', 'state'))
    AND EXISTS (SELECT FROM pg_catalog.pg_proc JOIN pg_catalog.pg_namespace schema
        ON schema.oid = pronamespace WHERE nspname = 'sequencer' AND proname = 'flush')"""
_MEND_STORE = f"""DO $mend$ BEGIN
    {_LOCK};
    IF {_STORE_IS_WHOLE} THEN RETURN; END IF;
    {_CREATE_SCHEMA};
    {_CREATE_STORE};
END $mend$"""
_CREATE = f"""DO $create$ BEGIN
    {_LOCK};
    IF EXISTS ({_EXISTS}) THEN RETURN; END IF;
    {_CREATE_SCHEMA};
    CREATE TABLE sequencer.schema_format (version integer PRIMARY KEY);
    INSERT INTO sequencer.schema_format VALUES ({SCHEMA_FORMAT});
    CREATE TABLE sequencer.logs (
        id bigint PRIMARY KEY, name text NOT NULL, partitions integer NOT NULL);
    CREATE TABLE sequencer.plog (
        log bigint, plog_offset bigint, partition integer, digest text NOT NULL,
        event text NOT NULL, PRIMARY KEY (log, partition, plog_offset));
    IF current_setting('server_encoding') <> 'UTF8' THEN
        ALTER TABLE sequencer.plog ALTER event TYPE bytea USING event::bytea;
    END IF;
    {_CREATE_STORE};
END $create$"""


async def find_schema(pool: Pool[PostgresConnection], address: str, *, create: bool) -> bool:
    """Whether the schema is there, after creating it if asked. A newer one is refused."""
    if not await query(pool, f"SELECT 1 WHERE EXISTS ({_EXISTS})"):
        if not create:
            return False
        await query(pool, _CREATE)
    [(version,)] = await query(pool, "SELECT max(version) FROM sequencer.schema_format")
    if version is None:
        raise StorageError(f"sequencer.schema_format at {address} is empty; restore its row")
    require_known_format(f"the schema at {address}", version, SCHEMA_FORMAT)
    return True


async def mend_store(pool: Pool[PostgresConnection], address: str) -> None:
    """Start the stores afresh if a part of theirs is missing. The logs' tables are never made."""
    await find_schema(pool, address, create=False)
    await query(pool, _MEND_STORE)
