"""The fleet's frames on their way into Kafka: as a backlog, live, or live with overvoltages."""

import asyncio
import time
from itertools import count, islice

from aiokafka import AIOKafkaProducer

BURST_S = 0.02


class Traffic:
    """Each call goes on where the last one ended, so every pack's frames stay in order.

    Besides `packs`, the store holds spare ones. Each of those sends only in the run in which it
    is to alert, so that one run's alerts do not add to the cost of the next.
    """

    def __init__(self, fleet, packs, topics):
        self._fleet, self._packs, self._topics = fleet, packs, topics
        self._sent, self._spares = 0, filter(fleet.alerts_at_second_frame, count(packs))
        self.ends = {}  # partition to the offset after its last record

    def backlog(self, frames):
        """In one transaction, so that the service sees them all at the same instant."""

        async def send():
            options = {"transactional_id": self._topics.group, "transaction_timeout_ms": 600_000}
            async with self._producer(**options) as producer, producer.transaction():
                await self._send(producer, (self.next_record() for _ in range(frames)))

        asyncio.run(send())

    def live(self, rate, seconds):
        """Returns how many frames it sent."""
        frames = int(rate * seconds)
        self._at_rate((self.next_record() for _ in range(frames)), rate)
        return frames

    def alarming(self, rate, seconds, alerts):
        """Returns, for each pack, when the frame that decides its alert went to the producer."""
        frames, packs, decided_s = int(rate * seconds), self._packs, {}
        # The alert takes two frames, which are one round of the fleet apart. Sound ones follow.
        turns = {}
        for index, number in enumerate(islice(self._spares, alerts)):
            first = index * (frames - packs) // alerts
            for tick, at in enumerate(range(first, frames, packs)):
                turns.setdefault(at, []).append((number, tick))

        def records():
            for at in range(frames):
                yield self.next_record()
                for number, tick in turns.get(at, ()):
                    key, value = self._fleet.record(number, tick, overcharged=tick < 2)
                    if tick < 2:
                        decided_s[key.decode()] = time.monotonic()
                    yield key, value

        self._at_rate(records(), rate)
        return decided_s

    def next_record(self):
        tick, number = divmod(self._sent, self._packs)
        self._sent += 1
        return self._fleet.record(number, tick)

    def _producer(self, **options):
        options |= {"linger_ms": 5, "max_batch_size": 1 << 18}
        return AIOKafkaProducer(bootstrap_servers=self._topics.bootstrap, **options)

    def _at_rate(self, records, rate):
        async def send():
            async with self._producer() as producer:
                await self._send(producer, records, rate)

        asyncio.run(send())

    async def _send(self, producer, records, rate=None):
        """By whole Kafka batches, which leaves more of the machine to the service."""
        topic, started_s = self._topics.telemetry, time.monotonic()
        partitions = sorted(await producer.partitions_for(topic))
        burst, batches = max(int(rate * BURST_S), 1) if rate else 1000, {}

        async def flush():
            sent = {
                p: await producer.send_batch(batch, topic, partition=p)
                for p, batch in batches.items()
            }
            for partition, reply in sent.items():
                self.ends[partition] = (await reply).offset + batches[partition].record_count()
            batches.clear()

        for made, (key, value) in enumerate(records, 1):
            partition = int(key[-6:]) % len(partitions)
            if partition not in batches:
                batches[partition] = producer.create_batch()
            assert batches[partition].append(key=key, value=value, timestamp=None)
            if made % burst == 0:
                await flush()
                if rate:
                    await asyncio.sleep(started_s + made / rate - time.monotonic())
        await flush()
