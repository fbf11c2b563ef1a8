"""All that speaks Kafka's protocol, for the log, the workers and their clients."""
