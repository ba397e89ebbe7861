"""The Confluent wire format, and fetching the schemas that it names from a registry.

Reading waits while the registry is away, answers 401, 407, 408, 429 or 5xx, or sends neither
an error nor a schema. A record is rejected if the registry has no such schema. Any other 4xx
rejects it only if the registry still serves another schema or lists its subjects.
"""

import asyncio
import re
import ssl
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, TypeVar
from urllib.parse import quote

import httpx
from pydantic import BaseModel, Field, ValidationError

from packwatch.telemetry.errors import BadInput, Unreadable
from packwatch.telemetry.formats.settings import Registry

Compiled = TypeVar("Compiled")

_HEADER_BYTES = 5
_TIMEOUT_S = 10.0
_MAX_SCHEMAS_KEPT = 1000
_MAX_REFERENCES = 100
_IDS = range(1 << 31)
# Not logged in, timed out, too many requests.
_NOT_THE_RECORDS_FAULT = (401, 407, 408, 429)
_WELL_KNOWN = ("google/protobuf/", "google/type/", "confluent/")

# Stands for a record of another type than the topic's `message`.
OTHER_MESSAGE = object()


def is_named(full_name: str, wanted: str | None) -> bool:
    """Whether this type is the topic's `message`, with or without its package. None fits all."""
    return wanted is None or f".{full_name}".endswith(f".{wanted}")


def split_header(record: bytes) -> tuple[int, bytes] | None:
    """The schema id and the rest of a record in the Confluent wire format: a zero, then the id."""
    if len(record) < _HEADER_BYTES or record[0] != 0:
        return None
    return int.from_bytes(record[1:_HEADER_BYTES]), record[_HEADER_BYTES:]


@dataclass(frozen=True, slots=True)
class Schema:
    text: str
    imports: dict[str, str]  # name to text, each after those that it needs


class _Refused(Exception):
    """The registry gave no such schema. `is_missing` if it surely has none."""

    def __init__(self, problem: str, is_missing: bool) -> None:
        super().__init__(problem)
        self.is_missing = is_missing


class _Reference(BaseModel):
    name: str
    subject: str
    version: int


class _Entry(BaseModel):
    text: str = Field(alias="schema")
    kind: str = Field("AVRO", alias="schemaType")
    references: list[_Reference] = []


class Schemas(Generic[Compiled]):
    """A registry's schemas by id. `compile_schema` raises `BadInput` for one that is unusable."""

    def __init__(
        self,
        registry: Registry,
        base_dir: Path,
        kind: str,
        compile_schema: Callable[[Schema], Compiled],
    ) -> None:
        self._kind, self._compile = kind, compile_schema
        self._known: dict[int, Compiled | BadInput] = {}
        self._refusals: dict[int, _Refused] = {}
        self._served = 0
        self._options: dict[str, Any] = {"base_url": str(registry.url), "timeout": _TIMEOUT_S}
        if registry.username:
            self._options["auth"] = (registry.username, registry.password.get_secret_value())
        if registry.ca_file:
            try:
                self._options["verify"] = ssl.create_default_context(
                    cafile=base_dir / registry.ca_file
                )
            except OSError as error:
                raise BadInput(f"registry.ca_file {registry.ca_file}: {error.strerror}") from None

    async def fetch(self, records: Sequence[bytes]) -> None:
        """Learn the schemas that these records name. Raises `ConnectionError` if it cannot ask."""
        ids = {header[0] for record in records if (header := split_header(record[:_HEADER_BYTES]))}
        if len(self._known) > _MAX_SCHEMAS_KEPT:
            self._known = {number: self._known[number] for number in ids & self._known.keys()}
        if not (new := sorted(number for number in ids - self._known.keys() if number in _IDS)):
            return
        async with httpx.AsyncClient(**self._options) as client:
            refusals = {}
            for number in new:
                try:
                    schema = await self._schema(client, number)
                    self._known[number] = await asyncio.to_thread(self._compile, schema)
                except _Refused as refusal:
                    refusals[number] = refusal
                except BadInput as error:
                    self._known[number] = error
            doubtful = next((r for r in refusals.values() if not r.is_missing), None)
            if doubtful and not await self._is_working(client):
                raise ConnectionError(f"{doubtful}; check its url and credentials")
        # Not kept, for the schema or the right to read it may yet be added.
        self._refusals = refusals

    def of(self, record: bytes) -> tuple[Compiled, bytes]:
        """A record's schema, and what follows its header. Raises `Unreadable`."""
        if (header := split_header(record)) is None:
            raise Unreadable("not in the Confluent wire format, which starts with a zero byte")
        number, rest = header
        schema = self._known.get(number)
        if schema is None:
            refusal = self._refusals.get(number)
            raise Unreadable(
                f"schema {number} is not in the registry" + f" ({refusal})" * bool(refusal)
            )
        if isinstance(schema, BadInput):
            raise Unreadable(f"schema {number}: {schema}")
        return schema, rest

    async def _is_working(self, client: httpx.AsyncClient) -> bool:
        """Whether it serves a schema that it has served before, or else lists its subjects."""
        if served := self._served:
            with suppress(_Refused):
                return bool(await _get(client, f"schemas/ids/{served}"))
        reply = await _ask(client, "subjects")
        return reply.is_success and reply.text.lstrip().startswith("[")

    async def _schema(self, client: httpx.AsyncClient, number: int) -> Schema:
        entry = await _get(client, f"schemas/ids/{number}")
        self._served = number
        if entry.kind != self._kind:
            raise BadInput(f"it is {entry.kind}, and the topic's format is {self._kind}")
        imports: dict[str, str] = {}
        await _add_imports(client, entry, imports, set())
        return Schema(entry.text, imports)


async def _add_imports(
    client: httpx.AsyncClient, entry: _Entry, imports: dict[str, str], seen: set[str]
) -> None:
    for reference in entry.references:
        if reference.name in seen:
            continue
        seen.add(reference.name)
        if len(seen) > _MAX_REFERENCES:
            raise BadInput(f"it refers to more schemas than the limit of {_MAX_REFERENCES}")
        subject = quote(reference.subject, safe="")
        # A version that was soft-deleted is still in the records written with it.
        path = f"subjects/{subject}/versions/{reference.version}?deleted=true"
        try:
            found = await _get(client, path)
        except _Refused as refusal:
            if refusal.is_missing and reference.name.startswith(_WELL_KNOWN):
                continue
            raise _Refused(
                f"it refers to {reference.subject}: {refusal}", refusal.is_missing
            ) from None
        await _add_imports(client, found, imports, seen)
        imports[reference.name] = found.text


async def _ask(client: httpx.AsyncClient, path: str) -> httpx.Response:
    try:
        return await client.get(path)
    except httpx.HTTPError as error:
        raise ConnectionError(f"cannot reach the schema registry: {error!r}") from None


async def _get(client: httpx.AsyncClient, path: str) -> _Entry:
    """Raises `_Refused` where the fault may be the record's, and else `ConnectionError`."""
    reply = await _ask(client, path)
    with suppress(ValidationError):
        return _Entry.model_validate_json(reply.content)
    problem = f"the schema registry answered {reply.status_code} without a schema"
    if not reply.is_client_error or reply.status_code in _NOT_THE_RECORDS_FAULT:
        raise ConnectionError(f"{problem}; check its url and credentials")
    # Confluent's own 404 has a code such as 40403. Any other may as well mean a wrong URL.
    raise _Refused(problem, reply.status_code == 404 and bool(re.search("4040[123]", reply.text)))
