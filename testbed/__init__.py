"""Real Kafka, Redis and PostgreSQL on loopback for the tests, without Docker. Not shipped."""
