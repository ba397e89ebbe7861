"""Errors as a program or a person should see them."""

import logging
from typing import Any

from fastapi import Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from pydantic import BaseModel
from starlette.exceptions import HTTPException

from packwatch.telemetry.errors import BadInput
from packwatch.web.auth import wants_html
from packwatch.web.pages import PAGE_HEADERS, problem_html

log = logging.getLogger(__name__)

RETRY_AFTER_S = 5
_MEANINGS = {
    401: "No token, or an unknown one.",
    403: "The token lacks the right, or another site's page made the request.",
    404: "No such pack, alert or silence.",
    422: "A parameter is not valid.",
    503: "Redis is not available; try again.",
}


class Problem(BaseModel):
    detail: str


def documented(*statuses: int) -> dict[int | str, dict[str, Any]]:
    """The OpenAPI entries for these errors, and for the 422 that any parameter can cause."""
    schema = {"application/json": {"schema": Problem.model_json_schema()}}
    return {
        status: {"description": _MEANINGS[status], "content": schema} for status in (*statuses, 422)
    }


async def answer(request: Request, error: Exception) -> Response:
    """Turn a refusal, a bad parameter or a failure of the store into a page or JSON."""
    if isinstance(error, RequestValidationError):
        faults = (f"{'.'.join(map(str, item['loc']))}: {item['msg']}" for item in error.errors())
        error = HTTPException(422, "; ".join(faults))
    elif isinstance(error, BadInput):
        error = HTTPException(422, str(error))
    elif not isinstance(error, HTTPException):
        # The error's own text may name Redis's address, which is not for every caller.
        log.warning("request failed: Redis is not available (%s)", type(error).__name__)
        detail = "Redis, where Packwatch keeps its state, is not available; try again shortly"
        error = HTTPException(503, detail, {"Retry-After": str(RETRY_AFTER_S)})
    if wants_html(request):
        page = problem_html(error.status_code, error.detail)
        headers = {**PAGE_HEADERS, **(error.headers or {})}
        return Response(page, error.status_code, headers, "text/html")
    return JSONResponse({"detail": error.detail}, error.status_code, error.headers)
