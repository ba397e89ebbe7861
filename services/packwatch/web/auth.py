"""Who may do what: tokens with separate rights, and refusal of cross-site requests."""

import base64
import hmac
import ipaddress
from collections.abc import Awaitable, Callable
from typing import Annotated, Literal
from urllib.parse import urlsplit

from fastapi import Depends, HTTPException, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

Right = Literal["ingest", "read", "operate", "admin"]

_SAFE_METHODS = frozenset({"GET", "HEAD", "OPTIONS"})
_bearer = HTTPBearer(auto_error=False, description="Not needed while no token is configured.")


def require(right: Right) -> Callable[..., Awaitable[None]]:
    """A dependency that lets a request through only if it holds this right.

    `admin` includes `operate`, which includes `read`. With no token configured at all, every right
    is granted.
    """

    async def check(
        request: Request,
        bearer: Annotated[HTTPAuthorizationCredentials | None, Depends(_bearer)],
    ) -> None:
        if request.method not in _SAFE_METHODS and _is_cross_site(request):
            raise HTTPException(403, "refused: this request was made by another site's page")
        auth = request.app.state.settings.auth
        tokens = {
            "ingest": auth.ingest_tokens,
            "read": [*auth.read_tokens, *auth.operate_tokens, *auth.admin_tokens],
            "operate": [*auth.operate_tokens, *auth.admin_tokens],
            "admin": auth.admin_tokens,
        }
        if not any(tokens.values()):
            if _is_foreign_name(request):
                raise HTTPException(403, "with no tokens, a host name must be http.public_url's")
            return
        # Starlette decodes headers as Latin-1, so this gives back the bytes that were sent.
        given = bearer.credentials.encode("latin-1") if bearer else _basic_password(request)
        held = {
            name
            for name, secrets in tokens.items()
            for secret in secrets
            if given and hmac.compare_digest(given, secret.get_secret_value().encode())
        }
        if right in held:
            return
        if held and bearer:
            raise HTTPException(403, f"this token does not have the {right} right")
        # A browser asks for another password only after a 401, and only for Basic.
        scheme = "Basic" if wants_html(request) else "Bearer"
        raise HTTPException(
            401,
            f"give a token with the {right} right, as a bearer token or as the password",
            headers={"WWW-Authenticate": f'{scheme} realm="Packwatch"'},
        )

    return check


def wants_html(request: Request) -> bool:
    return "text/html" in request.headers.get("accept", "")


def _basic_password(request: Request) -> bytes:
    scheme, _, encoded = request.headers.get("authorization", "").partition(" ")
    if scheme.lower() != "basic":
        return b""
    try:
        return base64.b64decode(encoded.strip(), validate=True).partition(b":")[2]
    except ValueError:
        return b""


def _is_foreign_name(request: Request) -> bool:
    """Any site can point its own name at loopback, and so pass as this one (DNS rebinding)."""
    http, name = request.app.state.settings.http, request.url.hostname or ""
    if http.allow_anonymous or name in ("localhost", urlsplit(http.base_url).hostname):
        return False
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return True
    return False


def _is_cross_site(request: Request) -> bool:
    """Browsers attach a Basic password by themselves, and reach loopback from any page.

    They also always say where a state-changing request comes from; other clients say nothing.
    """
    if site := request.headers.get("sec-fetch-site"):
        return site not in ("same-origin", "none")
    if origin := request.headers.get("origin"):
        try:
            return urlsplit(origin).netloc != request.headers.get("host")
        except ValueError:
            return True
    return False
