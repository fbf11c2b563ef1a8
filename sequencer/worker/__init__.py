"""`sequencer worker`: runs the commands of a Kafka topic, and answers on another."""
