"""The command processor: a queue per partition, and one durable append per group of commands."""
