"""Dead letters: to their topic or, when it does not take them, to Redis. Ingest goes on."""

import base64
from collections.abc import Sequence
from datetime import datetime
from typing import Annotated, Self

import msgpack
from aiokafka import ConsumerRecord
from pydantic import BaseModel, Field, PlainSerializer, WithJsonSchema

from packwatch.store.kept_letters import KeptLetters
from packwatch.stream.intake import Engine
from packwatch.stream.publisher import Outlet, Record
from packwatch.telemetry.frame import as_datetime

# These follow the record's own headers, which may have the same names.
FACTS = ("reason", "topic", "partition", "offset")

_Bytes = Annotated[
    bytes,
    PlainSerializer(lambda raw: base64.b64encode(raw).decode(), when_used="json"),
    WithJsonSchema({"type": "string", "contentEncoding": "base64"}),
]


class DeadLetter(BaseModel):
    """A record that could not be read, as `packwatch dead-letters list --json` prints it."""

    topic: str = Field(description="The topic that the record came from.")
    partition: int | None = Field(description="Its partition there.")
    offset: int | None = Field(description="Its offset there.")
    reason: str = Field(description="Why it could not be read.")
    set_aside_at: datetime
    key: _Bytes | None
    value: _Bytes
    headers: list[tuple[str, _Bytes | None]] = Field([], description="The record's own.")

    @classmethod
    def of(cls, letter: Record, set_aside_s: float) -> Self:
        own, facts = list(letter.headers), {}
        for index in reversed(range(len(own))):
            if own[index][0] in FACTS and own[index][0] not in facts:
                name, value = own.pop(index)
                facts[name] = (value or b"").decode(errors="replace")

        def number(name: str) -> int | None:
            return int(facts[name]) if facts.get(name, "").isdecimal() else None

        return cls(
            topic=facts.get("topic", ""),
            partition=number("partition"),
            offset=number("offset"),
            reason=facts.get("reason", ""),
            set_aside_at=as_datetime(set_aside_s),
            key=letter.key,
            value=letter.value,
            headers=own,
        )

    @classmethod
    def from_kept(cls, kept: bytes) -> Self:
        _version, set_aside_s, letter = msgpack.unpackb(kept, use_list=False)
        return cls.of(Record(*letter), set_aside_s)


class DeadLetters:
    def __init__(self, engine: Engine, outlet: Outlet) -> None:
        self._engine, self._outlet, self._kept = engine, outlet, KeptLetters(engine.store)

    async def send(self, rejected: Sequence[tuple[ConsumerRecord, str]]) -> None:
        """Return once Kafka or Redis has each record and its reason. Raises the store's errors."""
        letters = [_letter(record, reason) for record, reason in rejected]
        errors, now_s = await self._outlet.send_all(letters), self._engine.clock()
        refused = [letter for letter, error in zip(letters, errors, strict=True) if error]
        if refused:
            dropped = await self._kept.add([msgpack.packb((1, now_s, each)) for each in refused])
            self._engine.meters.letters_kept.inc(len(refused))
            self._engine.meters.letters_dropped.inc(dropped)


def _letter(record: ConsumerRecord, reason: str) -> Record:
    facts = zip(FACTS, (reason, record.topic, record.partition, record.offset), strict=True)
    headers = [(name, str(fact).encode(errors="replace")) for name, fact in facts]
    return Record(record.key, record.value, [*record.headers, *headers])
