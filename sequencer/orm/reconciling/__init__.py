"""Compares the application's rows with the log, and brings in those that the log lacks."""
