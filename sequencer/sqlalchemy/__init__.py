"""Gapless numbers and projectors inside SQLAlchemy's transactions. See docs/sqlalchemy.md."""

from sequencer.orm.reconciling.reconciler import Reconciled
from sequencer.sqlalchemy.numbers import Numbers
from sequencer.sqlalchemy.projectors import projector, projectors_table
from sequencer.sqlalchemy.table import claims_table

__all__ = ["Numbers", "Reconciled", "claims_table", "projector", "projectors_table"]
