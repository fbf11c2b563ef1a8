"""Kafka as the log: `kafka://[user:password@]host:port[,host:port][?options]`."""

from storage_adapters.kafka.log import KafkaLog
from storage_adapters.kafka.opening import open_log

__all__ = ["KafkaLog", "open_log"]
