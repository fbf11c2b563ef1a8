"""Document numbers: series, formats and gap policies, as commands on the same engine."""
