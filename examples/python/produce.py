"""Writes an activity as Avro, with Confluent's serializer and a schema of its own.

python produce.py localhost:19092 http://localhost:8720
"""

import json
import sys
from datetime import UTC, datetime

from confluent_kafka import KafkaError, KafkaException, Message, Producer
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.serialization import MessageField, SerializationContext

TOPIC = "tideline.activities"
SCHEMA = {
    "type": "record",
    "name": "Post",
    "fields": [
        {"name": "actor", "type": "string"},
        {"name": "id", "type": "long"},
        {"name": "time", "type": {"type": "long", "logicalType": "timestamp-millis"}},
        {"name": "text", "type": ["null", "string"], "default": None},
    ],
}


def check(error: KafkaError | None, _message: Message) -> None:
    if error:
        raise KafkaException(error)


def main(kafka: str, registry: str) -> None:
    serialize = AvroSerializer(SchemaRegistryClient({"url": registry}), json.dumps(SCHEMA))
    post = {"actor": "ann", "id": 1, "time": datetime.now(UTC), "text": "Hello from Python"}
    value = serialize(post, SerializationContext(TOPIC, MessageField.VALUE))
    producer = Producer({"bootstrap.servers": kafka})
    producer.produce(TOPIC, value, on_delivery=check)
    producer.flush()


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2])
