"""Dead letters that their topic did not take. The newest are kept, up to a total size."""

from collections.abc import AsyncIterator, Sequence

from packwatch.store.connection import Store
from packwatch.store.scripts import Script

CAPACITY_BYTES = 64 << 20
_PAGE = 16

_REMOVE = """
local function remove(entry)
  redis.call('XDEL', KEYS[1], entry[1])
  return redis.call('DECRBY', KEYS[2], #entry[2][2])
end
"""
_ADD = Script(
    _REMOVE
    + """
local size, dropped = 0, 0
for i = 2, #ARGV do
  redis.call('XADD', KEYS[1], '*', 'letter', ARGV[i])
  size = redis.call('INCRBY', KEYS[2], #ARGV[i])
end
while size > tonumber(ARGV[1]) do
  size, dropped = remove(redis.call('XRANGE', KEYS[1], '-', '+', 'COUNT', 1)[1]), dropped + 1
end
return dropped
"""
)
_DISCARD = Script(
    _REMOVE + "for _, e in ipairs(redis.call('XRANGE', KEYS[1], ARGV[1], ARGV[1])) do remove(e) end"
)


class KeptLetters:
    def __init__(self, store: Store, capacity_bytes: int = CAPACITY_BYTES) -> None:
        self._redis, self._capacity_bytes = store.redis, capacity_bytes
        self._keys = store.keys.shared("dead-letters"), store.keys.shared("dead-letter-bytes")

    async def add(self, letters: Sequence[bytes]) -> int:
        """Returns how many of the oldest had to make room."""
        dropped: int = await _ADD(self._redis, self._keys, self._capacity_bytes, *letters)
        return dropped

    async def all(self) -> AsyncIterator[tuple[bytes, bytes]]:
        """Each id and letter, oldest first, up to the last one at the time of the call."""
        key, start = self._keys[0], b"-"
        for last, _ in await self._redis.xrevrange(key, count=1):
            while page := await self._redis.xrange(key, start, last, count=_PAGE):
                for letter_id, fields in page:
                    yield letter_id, fields[b"letter"]
                start = b"(" + page[-1][0]

    async def discard(self, letter_id: bytes) -> None:
        await _DISCARD(self._redis, self._keys, letter_id)
