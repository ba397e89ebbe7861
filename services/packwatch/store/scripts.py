"""Lua scripts that run whole or not at all, also while a Redis Cluster is resharded.

While a slot migrates its keys are split between two servers. Redis then refuses, in the middle of
a script, any key that is not there, and does not roll back what the script has done. Declaring
every key is not enough, since a hash that the script empties is no longer there either. So each
call declares, last, a key of the slot that never exists. Neither server starts such a call until
the slot has arrived whole, and the caller tries again as after any outage.
"""

import hashlib
from collections.abc import Sequence
from importlib.resources import files
from typing import Any, Self

from redis.exceptions import NoScriptError


class Script:
    def __init__(self, source: str) -> None:
        self._source = source
        self._sha = hashlib.sha1(source.encode(), usedforsecurity=False).hexdigest()

    @classmethod
    def from_file(cls, name: str) -> Self:
        return cls(files("packwatch.store").joinpath(name).read_text(encoding="utf-8"))

    async def __call__(self, redis: Any, keys: Sequence[str], *arguments: object) -> Any:
        """The first key's hash tag picks the server. Raises the store's errors."""
        fence = keys[0].partition("}")[0] + "}:absent"
        words = len(keys) + 1, *keys, fence, *arguments
        try:
            return await redis.evalsha(self._sha, *words)
        except NoScriptError:
            # SCRIPT LOAD would go to every node of a cluster, and fail if one is away.
            return await redis.eval(self._source, *words)
