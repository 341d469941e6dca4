"""Writes the Avro that other systems have got wrong, and a transaction that is aborted."""

import json
import sys

from confluent_kafka import Producer
from confluent_kafka.schema_registry import Schema, SchemaReference, SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.error import SchemaRegistryError
from confluent_kafka.serialization import MessageField, SerializationContext

kafka, url, key = sys.argv[1:]
registry = SchemaRegistryClient({"url": url, "basic.auth.user.info": f"anybody:{key}"})
producer = Producer({"bootstrap.servers": kafka, "transactional.id": "edges"})
TOPIC = "tideline.activities"
MILLIS = {"type": "long", "logicalType": "timestamp-millis"}


def record(name, **fields):
    listed = [{"name": n, **(f if "default" in f else {"type": f})} for n, f in fields.items()]
    return json.dumps({"type": "record", "name": name, "fields": listed})


def encode(schema, value, references=(), field=MessageField.VALUE):
    serialize = AvroSerializer(registry, Schema(schema, "AVRO", list(references)))
    return serialize({"actor": "edge", **value}, SerializationContext("edges", field))


def optional(schema):
    return {"type": ["null", schema], "default": None}


first = record("Post", actor="string", id="int", time=MILLIS, note=optional("string"))
second = record("Post", actor="string", id="long", time=MILLIS, place=optional("Place"), born=optional(MILLIS))
registry.register_schema("place", Schema(record("Place", city="string"), "AVRO"))
place = [SchemaReference("Place", "place", 1)]
year_one = -62135596800000

producer.init_transactions()
producer.begin_transaction()
producer.produce(TOPIC, encode(first, {"id": 9, "time": 9}))
producer.flush()
producer.abort_transaction()

producer.begin_transaction()
whole = encode(first, {"id": 1, "time": -1500, "note": "plain"})
for value in [
    whole,
    encode(first, {"id": 2, "time": year_one}),
    encode(first, {"id": 3, "time": 3}),
    encode(second, {"id": 2**63 - 1, "time": 4, "place": {"city": "Oslo"}, "born": year_one}, place),
    whole[:5] + b"\xfe\xff\xff\xff\xff\x7f",
    whole[:5] + b"\x05",
]:
    producer.produce(TOPIC, value)
producer.produce(TOPIC, None, encode(record("Key", actor="string", id="int"), {"id": 3}, field=MessageField.KEY))
producer.commit_transaction()

try:
    encode(record("Post", actor="string", id="string"), {"id": "x"})
except SchemaRegistryError as refusal:
    print("refused", refusal.http_status_code)
