"""Plain blocking access to a real broker's topics."""

import asyncio
import uuid

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition
from aiokafka.admin import AIOKafkaAdminClient, NewPartitions, NewTopic, RecordsToDelete
from aiokafka.errors import KafkaError
from aiokafka.protocol.admin import CreateAclsRequest


class Topics:
    """Fresh topics and a fresh group for one test."""

    def __init__(self, bootstrap, partitions=4):
        self.bootstrap = bootstrap
        self.group = f"test-{uuid.uuid4().hex[:12]}"
        self.telemetry, self.dead_letters, self.alerts, self.assessments = (
            f"{self.group}.{name}" for name in ("in", "dead", "alerts", "assessments")
        )
        self.workshop = f"{self.group}.workshop"
        self.create(self.telemetry, partitions)

    def settings(self, **more):
        return {
            "bootstrap_servers": self.bootstrap,
            "telemetry_topic": self.telemetry,
            "dead_letter_topic": self.dead_letters,
            "alerts_topic": self.alerts,
            "assessments_topic": self.assessments,
            "workshop_topic": self.workshop,
            "group_id": self.group,
            **more,
        }

    def _admin(self, call):
        async def run():
            admin = AIOKafkaAdminClient(bootstrap_servers=self.bootstrap)
            await admin.start()
            try:
                return await call(admin)
            finally:
                await admin.close()

        return asyncio.run(run())

    def create(self, topic, partitions, configs=None):
        new = NewTopic(topic, partitions, 1, topic_configs=configs)
        self._admin(lambda admin: admin.create_topics([new]))

    def expire(self, partition, before):
        """Drop a partition's oldest records, as retention does."""
        doomed = {TopicPartition(self.telemetry, partition): RecordsToDelete(before)}
        self._admin(lambda admin: admin.delete_records(doomed))

    def allow(self, user, right, name):
        """Add an ACL for a group, or for a topic."""
        kind, literal, allow = 3 if name == self.group or ".replayed." in name else 2, 3, 3
        operation = {"Read": 3, "Write": 4, "Describe": 8}[right]
        request = CreateAclsRequest(kind, name, literal, f"User:{user}", "*", operation, allow)
        reply = self._admin(lambda admin: admin._send_request(request))
        assert reply.creation_responses[0][0] == 0

    def delete(self, topic):
        self._admin(lambda admin: admin.delete_topics([topic]))

    def add_partitions(self, total):
        self._admin(lambda admin: admin.create_partitions({self.telemetry: NewPartitions(total)}))

    def committed(self):
        """How many records the group has committed, over all its partitions."""
        try:
            offsets = self._admin(lambda admin: admin.list_consumer_group_offsets(self.group))
        except KafkaError as error:
            if error.retriable:  # a new broker has no coordinator yet
                return 0
            raise
        return sum(max(entry.offset, 0) for entry in offsets.values())

    def send(self, records, *, topic=None, partition=None, headers=None, **options):
        """Send (key, value) pairs, and return once the broker has them."""

        async def run():
            async with AIOKafkaProducer(
                bootstrap_servers=self.bootstrap,
                linger_ms=20,
                max_batch_size=1 << 18,
                max_request_size=8 << 20,
                **options,
            ) as producer:
                sent = [
                    await producer.send(
                        topic or self.telemetry, value, key, partition, headers=headers
                    )
                    for key, value in records
                ]
                await asyncio.gather(*sent)

        asyncio.run(run())

    def read(self, topic):
        """Every record that the topic holds now."""

        async def run():
            async with AIOKafkaConsumer(
                topic, bootstrap_servers=self.bootstrap, auto_offset_reset="earliest"
            ) as consumer:
                numbers = consumer.partitions_for_topic(topic) or ()
                ends = await consumer.end_offsets([TopicPartition(topic, n) for n in numbers])
                records = []
                while len(records) < sum(ends.values()):
                    records.append(await asyncio.wait_for(consumer.getone(), 30))
                return records

        return asyncio.run(run())
