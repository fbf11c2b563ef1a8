"""Partition workers on Kafka, and the client's side of their topics."""
