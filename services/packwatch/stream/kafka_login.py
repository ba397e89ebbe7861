"""Tokens for SASL/OAUTHBEARER: from an OIDC provider, or signed with AWS credentials for MSK."""

import asyncio
import logging
import math
import time
from urllib.parse import quote_plus

import httpx
from aiokafka.abc import AbstractTokenProvider
from aiokafka.errors import KafkaError

from packwatch.alerts.receivers.http import new_client
from packwatch.kafka_settings import KafkaSettings
from packwatch.store.settings import read_secret
from packwatch.telemetry.errors import BadInput

_TIMEOUT_S = 10.0
_RENEW_AT_SHARE = 0.8
_UNSTATED_LIFE_S = 60.0


class NoToken(KafkaError):  # type: ignore[misc]
    """Its text gives the cure, and quotes no secret."""

    def __str__(self) -> str:
        return str(self.args[0])


class Tokens(AbstractTokenProvider):  # type: ignore[misc]
    """A token is reused for most of its life, and to its end while no new one can be had."""

    def __init__(self, settings: KafkaSettings) -> None:
        self._settings = settings
        self._token, self._renew_s, self._expires_s = "", -math.inf, -math.inf
        self._fetching = asyncio.Lock()

    async def token(self) -> str:
        """Raises `NoToken`. Connections that open together wait for one request."""
        async with self._fetching:
            await self._renew()
        return self._token

    async def _renew(self) -> None:
        if (asked_s := time.monotonic()) >= self._renew_s:
            fetch = _msk_token if self._settings.sasl_mechanism == "AWS_MSK_IAM" else _oidc_token
            try:
                self._token, life_s = await fetch(self._settings)
            except NoToken:
                if time.monotonic() >= self._expires_s:
                    raise
            else:
                self._renew_s = asked_s + _RENEW_AT_SHARE * life_s
                self._expires_s = asked_s + life_s

    def extensions(self) -> dict[str, str]:
        return self._settings.oauth_extensions


async def _oidc_token(settings: KafkaSettings) -> tuple[str, float]:
    """The client credentials grant of RFC 6749, section 4.4."""
    url = settings.oauth_token_url or ""
    wishes = {"scope": settings.oauth_scope, "audience": settings.oauth_audience}
    form = {"grant_type": "client_credentials"} | {k: v for k, v in wishes.items() if v}
    try:
        secret = read_secret(settings.oauth_client_secret, settings.oauth_client_secret_file)
        login = quote_plus(settings.oauth_client_id or ""), quote_plus(secret or "")
        headers = {"content-type": "application/x-www-form-urlencoded"}
        async with asyncio.timeout(_TIMEOUT_S), new_client(url) as client:
            reply = await client.post(url, data=form, auth=login, headers=headers)
    except (httpx.HTTPError, httpx.InvalidURL, ImportError, ValueError, OSError) as error:
        problem = f"the token endpoint does not answer ({type(error).__name__})"
        raise NoToken(f"{problem}; check kafka.oauth_token_url") from None
    if not reply.is_success:
        raise NoToken(
            f"the token endpoint answered HTTP {reply.status_code}; check kafka.oauth_token_url, "
            "oauth_client_id, oauth_client_secret and oauth_scope"
        )
    try:
        grant = reply.json()
        return grant["access_token"].strip(), float(grant.get("expires_in") or _UNSTATED_LIFE_S)
    except (ValueError, LookupError, TypeError, AttributeError):
        raise NoToken("the reply holds no access_token; check kafka.oauth_token_url") from None


async def _msk_token(settings: KafkaSettings) -> tuple[str, float]:
    from aws_msk_iam_sasl_signer.MSKAuthTokenProvider import generate_auth_token

    try:
        token, expires_ms = await asyncio.to_thread(generate_auth_token, settings.aws_region)
    except Exception as error:  # without credentials the signer raises whatever comes first
        raise NoToken(
            f"no token could be signed for MSK ({type(error).__name__}); give the process AWS "
            "credentials, as a role, AWS_PROFILE, or AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
        ) from None
    # Temporary credentials may end before the token that they signed, and signing is cheap.
    return token, min(expires_ms / 1000 - time.time(), _UNSTATED_LIFE_S)


def tokens_for(settings: KafkaSettings) -> Tokens:
    """One for all of a process's clients, which reconnect often. Raises `BadInput`."""
    if settings.sasl_mechanism == "AWS_MSK_IAM":
        _require_signer()
    return _shared.setdefault(id(settings), Tokens(settings))


# Each holds on to its settings, so their id is never used again.
_shared: dict[int, Tokens] = {}


def _require_signer() -> None:
    try:
        import aws_msk_iam_sasl_signer  # noqa: F401
    except ImportError:
        cure = "install Packwatch with its extra, as in pip install '.[msk]'"
        raise BadInput(f"kafka.sasl_mechanism: AWS_MSK_IAM needs AWS's signer; {cure}") from None
    logging.getLogger("botocore").setLevel(logging.WARNING)  # it logs what it signs
