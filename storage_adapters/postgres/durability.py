"""What it takes for a commit, or for a row that was only read, to survive a failover.

A row can be visible before the synchronous standby has it: its commit's wait was cancelled, or the
primary restarted meanwhile. A standby receives the WAL in order, though, so a later commit that
does wait for it vouches for all that its transaction could see.
"""

from storage_adapters.pool import Pool
from storage_adapters.postgres.connection import Parameters, PostgresConnection
from storage_adapters.postgres.driver import query

#: A true condition that makes the transaction's commit wait for the disk, here and on the standby.
#: It goes into each statement, since the server's setting can change while we are connected.
DURABLE = """(SELECT CASE WHEN current_setting('synchronous_commit') IN ('on', 'remote_apply')
    THEN true ELSE set_config('synchronous_commit', 'on', true) = 'on' END)"""
# A standby cannot wait for others, and what it shows is on two servers already.
_HAS_STANDBY = "current_setting('synchronous_standby_names') <> '' AND NOT pg_is_in_recovery()"
# Only a commit that wrote WAL waits. A message is WAL that a reader may write, and changes no row.
# No time-out or hang-up ends that wait, so the locks keep retries from using up the connections.
_LOCK_CLASS = int.from_bytes(b"plog")
_MAX_WAITERS = 4
_WAIT = f"""{DURABLE}, pg_advisory_xact_lock({_LOCK_CLASS}, pg_backend_pid() % {_MAX_WAITERS}),
    pg_logical_emit_message(true, 'plog-sequencer', '')"""


async def read_durably(
    pool: Pool[PostgresConnection], subquery: str, parameters: Parameters
) -> object:
    """The value of `subquery`, once the rows that it saw are as durable as a confirmed commit."""
    [(value, has_standby)] = await query(pool, f"SELECT {subquery}, {_HAS_STANDBY}", parameters)
    if has_standby and value is not None:
        # Read again, since this statement may reach another server than the last.
        [(value, *_)] = await query(pool, f"SELECT {subquery}, {_WAIT}", parameters)
    return value
