"""Where one receiver's `telemetry_stale` events wait, until it is clear whether they are many.

Any process may add events, and one at a time reckons with them. A message is queued before the
reckoning that led to it is stored, so a crash can repeat it but not lose it.
"""

import asyncio
import contextlib
import secrets
from collections.abc import Sequence

from packwatch.alerts.messages import as_message, read_event
from packwatch.alerts.outages import Outages
from packwatch.alerts.receivers.base import Clock, Receiver
from packwatch.alerts.retries import Schedule
from packwatch.store.connection import STORE_ERRORS, Store
from packwatch.store.keys import LAYOUT_VERSION
from packwatch.store.outbox import Entry
from packwatch.store.receiver_queue import Message, ReceiverQueue
from packwatch.store.scripts import Script

_EVENTS_AT_ONCE = 2000

# Several processes may bring the same outbox entries; the shard's last id lets each in once.
_ADD = Script("""
for i = 1, #ARGV, 3 do
  if ARGV[i + 1] > (redis.call('HGET', KEYS[2], ARGV[i]) or '') then
    redis.call('HSET', KEYS[2], ARGV[i], ARGV[i + 1])
    redis.call('RPUSH', KEYS[1], ARGV[i + 2])
  end
end
""")
_TAKE = Script("""
local due = tonumber(redis.call('HGET', KEYS[2], 'due') or '')
if redis.call('EXISTS', KEYS[1]) == 0 and not (due and due <= tonumber(ARGV[3])) then return end
if not redis.call('SET', KEYS[3], ARGV[1], 'NX', 'PX', ARGV[2]) then return end
return {redis.call('HGET', KEYS[2], 'outages') or '{}', redis.call('LRANGE', KEYS[1], 0, ARGV[4])}
""")
_STORE = Script("""
if redis.call('GET', KEYS[3]) ~= ARGV[1] then return end
redis.call('HSET', KEYS[2], 'outages', ARGV[2], 'due', ARGV[3])
redis.call('LTRIM', KEYS[1], ARGV[4], -1)
redis.call('DEL', KEYS[3])
""")


class OutageDesk:
    def __init__(
        self,
        store: Store,
        receiver: Receiver,
        queue: ReceiverQueue,
        schedule: Schedule,
        clock: Clock,
    ) -> None:
        stem = f"{store.keys.prefix}:v{LAYOUT_VERSION}:{{receiver:{receiver.name}}}:outage"
        self._keys = [f"{stem}-{part}" for part in ("events", "state", "turn")]
        self._redis, self._queue, self._least = store.redis, queue, receiver.outage_packs
        self._schedule, self._clock = schedule, clock

    async def divert(
        self, arrivals: Sequence[tuple[Entry, Message]]
    ) -> list[tuple[Entry, Message]]:
        """Keep those that are about a silent pack, and return the others."""
        words: list[int | bytes] = []
        others = []
        for entry, message in arrivals:
            if (event := read_event(message.body)) and event.data.type == "telemetry_stale":
                sortable_id = b"".join(part.zfill(20) for part in entry.id.split(b"-"))
                words += [entry.shard, sortable_id, message.body]
            else:
                others.append((entry, message))
        if words:
            await _ADD(self._redis, self._keys, *words)
        return others

    async def run(self, wake: asyncio.Event) -> None:
        """Until cancelled. Sets `wake` when it has queued a message."""
        while True:
            with contextlib.suppress(*STORE_ERRORS):
                while await self._reckon(wake):
                    pass
            await asyncio.sleep(min(self._schedule.idle_s, self._schedule.outage_wait_s / 4))

    async def _reckon(self, wake: asyncio.Event) -> bool:
        """Returns whether more events are waiting."""
        token, now_s, schedule = secrets.token_hex(8), self._clock(), self._schedule
        words = token, round(1000 * schedule.lease_s), now_s, _EVENTS_AT_ONCE - 1
        if not (taken := await _TAKE(self._redis, self._keys, *words)):
            return False
        outages, bodies = Outages.model_validate_json(taken[0]), taken[1]
        terms = self._least, schedule.outage_wait_s
        events = [
            passed
            for event in filter(None, map(read_event, bodies))
            for passed in outages.take(event, now_s, *terms)
        ]
        for event in events + outages.settle(now_s, *terms):
            message = as_message(event, event.model_dump_json().encode())
            if not await self._queue.requeue(message):
                return False  # the queue is full; these wait here for another turn
            wake.set()
        state = outages.model_dump_json(), outages.due_s(*terms), len(bodies)
        await _STORE(self._redis, self._keys, token, *state)
        return len(bodies) == _EVENTS_AT_ONCE
