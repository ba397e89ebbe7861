"""Frames to a service's `POST /v1/telemetry`."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

import httpx

from packwatch.simulate.feed.pacing import Send, Undelivered
from packwatch.simulate.feed.rows import Row
from packwatch.telemetry.errors import BadInput

log = logging.getLogger(__name__)

TOKEN_VARIABLE = "PACKWATCH_TOKEN"
INGEST_PATH = "/v1/telemetry"
RETRY_DELAYS_S = (0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 15.0, 30.0)
NOTICED_DELAY_S = 2.0
LONGEST_RETRY_AFTER_S = 120
TIMEOUT_S = 60.0
_BUSY = (429, 502, 503, 504)


@asynccontextmanager
async def to_http(
    url: str, token: str | None, on_rejected: Callable[[str], None], backfill: bool = False
) -> AsyncIterator[Send]:
    """`on_rejected` is told the reason for each frame that the service sets aside."""
    endpoint = _endpoint(url)
    if backfill:
        endpoint = endpoint.copy_set_param("backfill", "true")
    headers = {"Content-Type": "application/x-ndjson"}
    if token:
        if not (token.isascii() and token.isprintable()):
            raise BadInput(f"{TOKEN_VARIABLE} must be printable ASCII")
        headers["Authorization"] = f"Bearer {token}"
    # A proxy named in the environment cannot reach this machine's loopback.
    direct = endpoint.host in ("localhost", "127.0.0.1", "::1")
    async with httpx.AsyncClient(
        headers=headers, timeout=TIMEOUT_S, trust_env=not direct
    ) as client:

        async def send(rows: list[Row]) -> None:
            reply = await _post(client, endpoint, b"\n".join(row.as_json() for row in rows))
            for reason in _rejections(reply):
                on_rejected(reason)

        yield send


def _endpoint(url: str) -> httpx.URL:
    try:
        base = httpx.URL(url)
    except httpx.InvalidURL:
        base = httpx.URL()
    if base.scheme not in ("http", "https") or not base.host or (base.port or 0) > 65535:
        raise BadInput("--http needs the service's URL, such as http://127.0.0.1:8080")
    return base.copy_with(path=base.path.rstrip("/").removesuffix(INGEST_PATH) + INGEST_PATH)


async def _post(client: httpx.AsyncClient, endpoint: httpx.URL, body: bytes) -> httpx.Response:
    """Sending twice is safe: the service counts a repeated frame as a duplicate."""
    delays_s = iter(RETRY_DELAYS_S)
    while True:
        asked_s = 0
        try:
            reply = await client.post(endpoint, content=body)
        except httpx.TransportError as error:
            problem = str(error) or type(error).__name__
        else:
            if reply.status_code not in _BUSY:
                return reply
            problem = f"HTTP {reply.status_code}"
            if (header := reply.headers.get("Retry-After", "")).isdecimal():
                asked_s = min(int(header), LONGEST_RETRY_AFTER_S)
        if (delay_s := next(delays_s, None)) is None:
            raise Undelivered(f"gave up on the service at {endpoint.netloc.decode()}: {problem}")
        if delay_s >= NOTICED_DELAY_S:
            log.warning("no answer yet from %s (%s); trying again", endpoint.host, problem)
        await asyncio.sleep(max(delay_s, asked_s))


def _rejections(reply: httpx.Response) -> list[str]:
    if reply.status_code in (401, 403):
        raise BadInput(f"the service wants a token with the ingest right: set {TOKEN_VARIABLE}")
    if not reply.is_success:
        raise Undelivered(f"the service answered HTTP {reply.status_code}: {reply.text[:200]!r}")
    try:
        receipt = reply.json()
        reasons = [record["reason"] for record in receipt["rejected"]]
        return reasons + ["not listed"] * int(receipt.get("rejected_count", 0) - len(reasons))
    except (ValueError, KeyError, TypeError):
        raise Undelivered("the reply is not Packwatch's; check the URL") from None
