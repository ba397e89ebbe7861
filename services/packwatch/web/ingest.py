"""`POST /v1/telemetry`."""

import asyncio
import gzip
import io
import zlib
from typing import Annotated, Any

from fastapi import APIRouter, Depends, HTTPException, Query, Request
from pydantic import BaseModel, Field
from starlette.requests import ClientDisconnect

from packwatch.stream.http_source import HttpSource
from packwatch.telemetry.frame import Frame
from packwatch.telemetry.limits import MAX_REJECTS_LISTED, MAX_REQUEST_BYTES
from packwatch.web.auth import require
from packwatch.web.problems import documented
from packwatch.web.records import split_records

router = APIRouter()

_ECHOED_CHARACTERS = 2000
_RECORDS_AT_ONCE, _BYTES_AT_ONCE = 10_000, 4 << 20
_FRAME_SCHEMA = Frame.model_json_schema()
_BODY: dict[str, Any] = {
    "required": True,
    "content": {
        "application/x-ndjson": {"schema": _FRAME_SCHEMA},
        "application/json": {"schema": {"type": "array", "items": _FRAME_SCHEMA}},
    },
}


class RejectedRecord(BaseModel):
    index: int = Field(description="From 0, not counting blank lines.")
    reason: str
    record: str = Field(description="The record, or its start if it is long.")


class Receipt(BaseModel):
    accepted: int = Field(description="Records that are stored, repeats included.")
    rejected: list[RejectedRecord] = Field(description=f"The first {MAX_REJECTS_LISTED}.")
    rejected_count: int | None = Field(None, description="Of them all, if some are not listed.")


@router.post(
    "/v1/telemetry",
    dependencies=[Depends(require("ingest"))],
    responses=documented(401, 403, 503)
    | {
        400: {"description": "The body is empty, or cannot be split into records."},
        413: {"description": "The body is too large."},
        415: {"description": "The content encoding is not gzip."},
    },
    response_model_exclude_none=True,
    openapi_extra={"requestBody": _BODY},
)
async def post_telemetry(
    request: Request,
    backfill: Annotated[
        bool, Query(description="History: it is learnt from, and sends nothing as it is read.")
    ] = False,
) -> Receipt:
    """Store frames, given as JSON Lines or an array, optionally gzipped.

    A record that cannot be read is listed in the reply and does not stop the others. After a 5xx
    or no reply, send the request again: repeats are recognised.
    """
    state = request.app.state
    source: HttpSource = state.backfill_source if backfill else state.http_source
    body = await _read_body(request)
    records = await asyncio.to_thread(split_records, body)
    listed: list[RejectedRecord] = []
    accepted, known_bad = 0, set[bytes]()
    # Long records go a few at a time, so that other requests have their turn.
    at_once = min(_RECORDS_AT_ONCE, _BYTES_AT_ONCE * len(records) // len(body) + 1)
    for first in range(0, len(records), at_once):
        some = records[first : first + at_once]
        if len(listed) == MAX_REJECTS_LISTED:
            # No more reasons are wanted, and finding them is what takes the time.
            hopeful = [r for r in some if _may_be_a_frame(r) and r not in known_bad]
            source.count_unread(len(some) - len(hopeful))
            some = hopeful
        rejections = await source.store(some)
        accepted += len(some) - len(rejections)
        known_bad.update(some[rejection.position] for rejection in rejections)
        listed += [
            RejectedRecord(
                index=first + rejection.position,
                reason=rejection.reason,
                record=some[rejection.position][:_ECHOED_CHARACTERS].decode(errors="replace"),
            )
            for rejection in rejections[: MAX_REJECTS_LISTED - len(listed)]
        ]
    count = len(records) - accepted
    return Receipt(
        accepted=accepted, rejected=listed, rejected_count=count if count > len(listed) else None
    )


def _may_be_a_frame(record: bytes) -> bool:
    """Whether it has the keys that every frame needs, or escapes that could spell them."""
    return (b'"pack_id"' in record and b'"timestamp"' in record) or b"\\u" in record


async def _read_body(request: Request) -> bytes:
    too_large = HTTPException(413, f"the body is over the limit of {MAX_REQUEST_BYTES} bytes")
    encoding = request.headers.get("content-encoding", "identity").lower()
    if encoding not in ("identity", "gzip"):
        raise HTTPException(415, "the only content encoding taken is gzip")
    if int(request.headers.get("content-length", 0)) > MAX_REQUEST_BYTES:
        raise too_large
    chunks, size = [], 0
    try:
        async for chunk in request.stream():
            size += len(chunk)
            if size > MAX_REQUEST_BYTES:
                raise too_large
            chunks.append(chunk)
    except ClientDisconnect:
        raise HTTPException(400, "the body ended early") from None
    if encoding == "identity":
        return b"".join(chunks)
    try:
        with gzip.open(io.BytesIO(b"".join(chunks))) as packed:
            body = packed.read(MAX_REQUEST_BYTES + 1)
    except (OSError, EOFError, zlib.error):
        raise HTTPException(400, "the body is not valid gzip") from None
    if len(body) > MAX_REQUEST_BYTES:
        raise too_large
    return body
