"""Hands the log's durable events to followers, in order."""
