"""The report and the audit, which are read from the log alone."""
