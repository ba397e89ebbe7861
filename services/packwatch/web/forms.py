"""Reading what a page's form has sent."""

from typing import Annotated, Any, TypeVar
from urllib.parse import parse_qsl

from fastapi import Depends, HTTPException, Request
from pydantic import BaseModel, ValidationError

from packwatch.telemetry.errors import explain

Model = TypeVar("Model", bound=BaseModel)

# The longest text, at the twelve bytes that a character can take, and the other fields.
_MAX_FORM_BYTES = 40_000


async def _fields(request: Request) -> dict[str, str]:
    """The fields that were filled in."""
    form = b""
    async for chunk in request.stream():
        form += chunk
        if len(form) > _MAX_FORM_BYTES:
            raise HTTPException(413, f"the form is over {_MAX_FORM_BYTES} bytes")
    pairs = parse_qsl(form.decode(errors="replace"))
    return {name: value.strip() for name, value in pairs if value.strip()}


Form = Annotated[dict[str, str], Depends(_fields)]


def filled(model: type[Model], fields: dict[str, Any]) -> Model:
    """Raises a 422 that names the field."""
    try:
        return model.model_validate(fields)
    except ValidationError as error:
        raise HTTPException(422, explain(error)) from None
