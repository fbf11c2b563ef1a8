"""Gapless numbers inside SQLAlchemy's transactions. See docs/sqlalchemy.md."""

from sequencer.sqlalchemy.numbers import Numbers
from sequencer.sqlalchemy.table import claims_table

__all__ = ["Numbers", "claims_table"]
