"""What all HTTP receivers share: one request, and what its reply means."""

import asyncio
import contextlib
import hashlib
import json
import logging
import ssl
from collections.abc import Mapping
from datetime import UTC
from email.utils import parsedate_to_datetime
from typing import ClassVar
from urllib.parse import urlsplit

import httpx

from packwatch.alerts.receivers.base import Clock, Outcome, Receiver, Result
from packwatch.alerts.settings import ReceiverSettings
from packwatch.health.alert import AlertEvent

TIMEOUT_S = 15.0
MAX_RETRY_AFTER_S = 3600.0
_DEFAULT_RETRY_AFTER_S = 1.0
_MAX_REPLY_BYTES = 64 * 1024
_REPLY_BODY_TIMEOUT_S = 1.0
_LOOPBACK = ("localhost", "127.0.0.1", "::1")

# Any other status outside 2xx is an error. 401 and 404 are among those: they pass once a
# token or a route is mended, and the messages should still be there then.
_RESULTS: dict[int, Result] = {
    400: "refused",
    410: "gone",
    413: "refused",
    422: "refused",
    429: "unavailable",
    502: "unavailable",
    503: "unavailable",
    504: "unavailable",
}


def new_client(url: str) -> httpx.AsyncClient:
    # These log each request's URL, which for Slack and Teams is the secret.
    for library in ("httpx", "httpcore"):
        logging.getLogger(library).setLevel(logging.WARNING)
    return httpx.AsyncClient(
        headers={"user-agent": "Packwatch", "content-type": "application/json"},
        follow_redirects=False,
        timeout=None,  # httpx times each read, which a trickle never trips; `post` times the whole
        # With a transport given, the environment's proxy is not used; its loopback is not ours.
        transport=httpx.AsyncHTTPTransport() if urlsplit(url).hostname in _LOOPBACK else None,
    )


class HttpReceiver(Receiver):
    default_url: ClassVar[str] = ""
    takes_acknowledgements: ClassVar[bool] = False

    def __init__(self, name: str, settings: ReceiverSettings, clock: Clock) -> None:
        self._url = settings.url.get_secret_value() if settings.url else self.default_url
        super().__init__(name, hashlib.sha256(self._url.encode()).hexdigest()[:16])
        self._settings = settings
        self.outage_packs = settings.least_outage
        self._clock = clock
        self._client: httpx.AsyncClient | None = None

    async def aclose(self) -> None:
        if self._client is not None:
            await self._client.aclose()

    def wants(self, event: AlertEvent) -> bool:
        if event.type == "alert.acknowledged" and not self.takes_acknowledgements:
            return False
        return self._settings.selects(event.data)

    async def post_json(self, body: object, headers: Mapping[str, str] | None = None) -> Outcome:
        text = json.dumps(body, ensure_ascii=False, separators=(",", ":"))
        return await self.post(text.encode(), headers)

    async def post(self, body: bytes, headers: Mapping[str, str] | None = None) -> Outcome:
        try:
            self._client = self._client or new_client(self._url)
        except (ImportError, ValueError, OSError, httpx.InvalidURL):
            return Outcome("unavailable", "the environment's proxy or SSL_CERT_FILE is not usable")
        try:
            request = self._client.build_request("POST", self._url, content=body, headers=headers)
            async with asyncio.timeout(TIMEOUT_S):
                reply = await self._client.send(request, stream=True)
        except TimeoutError:
            return Outcome("unavailable", f"no reply within {TIMEOUT_S:g} s")
        except (httpx.HTTPError, httpx.InvalidURL, OSError, UnicodeError) as error:
            return Outcome("unavailable", _describe(error))
        await _drain(reply)
        if reply.is_success:
            return Outcome("delivered")
        status = reply.status_code
        wait_s = retry_after_s(reply.headers.get("retry-after", ""), self._clock())
        if status == httpx.codes.TOO_MANY_REQUESTS:
            wait_s = wait_s or _DEFAULT_RETRY_AFTER_S
        reason = f"HTTP {status} {httpx.codes.get_reason_phrase(status)}".strip()
        return Outcome(_RESULTS.get(status, "error"), reason, wait_s)


def retry_after_s(header: str, now_s: float) -> float:
    """Read seconds or an HTTP date; 0 for anything else."""
    try:
        wait_s = float(header)
    except ValueError:
        try:
            when = parsedate_to_datetime(header)
        except (ValueError, OverflowError):
            return 0.0
        wait_s = (when if when.tzinfo else when.replace(tzinfo=UTC)).timestamp() - now_s
    return min(wait_s, MAX_RETRY_AFTER_S) if wait_s > 0 else 0.0


async def _drain(reply: httpx.Response) -> None:
    """Only the status counts, but reading a short body lets the connection be used again."""
    try:
        with contextlib.suppress(httpx.HTTPError, OSError):
            async with asyncio.timeout(_REPLY_BODY_TIMEOUT_S):
                async for _ in reply.aiter_raw():
                    if reply.num_bytes_downloaded > _MAX_REPLY_BYTES:
                        break
    finally:
        await reply.aclose()


def _describe(error: BaseException) -> str:
    """An exception's own text may hold the URL, so only its kind is told."""
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, ssl.SSLCertVerificationError):
            return "its TLS certificate is not trusted"
        cause = cause.__cause__ or cause.__context__
    if isinstance(error, httpx.ConnectError):
        return "could not connect"
    return f"the request failed ({type(error).__name__})"
