"""The claims table, for `create_all` and Alembic. `sequencer.orm.claims` writes its rows."""

from sqlalchemy import BLANK_SCHEMA, BigInteger, Column, MetaData, String, Table, Text

from sequencer.orm.claims.rows import TABLE


def claims_table(metadata: MetaData) -> Table:
    """Add the table `sequencer_claim` to the application's metadata, and return it."""
    return Table(
        TABLE,
        metadata,
        Column("id", String(32), primary_key=True),
        Column("kind", String(16), nullable=False),
        Column("content", Text, nullable=False),
        Column("object_key", String(64), unique=True),
        Column("created_ms", BigInteger, nullable=False),
        schema=BLANK_SCHEMA,  # It lies where the session looks, whatever the metadata's default.
        keep_existing=True,
    )
