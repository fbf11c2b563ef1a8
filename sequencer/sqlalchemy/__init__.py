"""Gapless numbers and projectors inside SQLAlchemy's transactions. See docs/sqlalchemy.md."""

from sequencer.sqlalchemy.numbers import Numbers
from sequencer.sqlalchemy.projectors import projector, projectors_table
from sequencer.sqlalchemy.table import claims_table

__all__ = ["Numbers", "claims_table", "projector", "projectors_table"]
