"""The `[[receivers]]` tables of the configuration."""

import base64
from collections import Counter
from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import BaseModel, ConfigDict, Field, SecretStr, field_validator, model_validator

from packwatch.health.alert import SEVERITY_RANK, Alert, AlertType, Severity

Kind = Literal["webhook", "slack", "teams", "pagerduty", "alertmanager"]

# The alerts topic is served like a receiver, under this name.
TOPIC_RECEIVER = "kafka"
OUTAGE_PACKS = 5
_SECRET_KEYS = ("url", "secret")


def _add_file_keys(schema: dict[str, Any]) -> None:
    """They are read and dropped before validation, so the model has no fields for them."""
    for key in _SECRET_KEYS:
        description = f"A file that holds the {key}."
        schema["properties"][f"{key}_file"] = {"type": "string", "description": description}


class ReceiverSettings(BaseModel):
    """One place that alerts go to. `url_file` and `secret_file` name files that hold the values."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, hide_input_in_errors=True, json_schema_extra=_add_file_keys
    )

    kind: Kind = Field(description="Required.")
    name: str | None = Field(
        None,
        pattern=r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}$",
        description="Names its queue, logs and metrics. By default the kind, numbered from -2.",
    )
    url: SecretStr | None = Field(None, description="Where to post; optional for PagerDuty only.")
    secret: SecretStr | None = Field(
        None, description="Webhook signing key, PagerDuty routing key or Alertmanager token."
    )
    min_severity: Severity = Field("info", description="The least severity to take.")
    types: tuple[AlertType, ...] = Field((), description="The alert types to take; by default all.")
    fleets: tuple[str, ...] = Field(
        (), description="Patterns for the frames' `fleet`; by default all."
    )
    outage_packs: int | None = Field(
        None, ge=0, description="So many packs going silent together are one alert; 0 for never."
    )

    @model_validator(mode="before")
    @classmethod
    def _read_files(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        table = dict(table)
        for key in _SECRET_KEYS:
            if f"{key}_file" in table:
                if key in table:
                    raise ValueError(f"give {key} or {key}_file, not both")
                table[key] = _from_file(f"{key}_file", str(table.pop(f"{key}_file")))
        return table

    @field_validator("url")
    @classmethod
    def _is_http(cls, url: SecretStr | None) -> SecretStr | None:
        if url is not None and not _is_http_url(url.get_secret_value()):
            raise ValueError("expected an http:// or https:// URL")
        return url

    @model_validator(mode="after")
    def _suits_its_kind(self) -> Self:
        if self.url is None and self.kind != "pagerduty":
            raise ValueError(f"url is required for {self.kind}")
        if self.outage_packs and self.kind == "alertmanager":
            raise ValueError("alertmanager takes no outage_packs: it groups alerts itself")
        if self.secret is None:
            if self.kind == "pagerduty":
                raise ValueError("secret is required for pagerduty: the integration's routing key")
        elif self.kind in ("slack", "teams"):
            raise ValueError(f"{self.kind} takes no secret: its url is the secret")
        elif self.kind == "webhook":
            signing_key(self.secret)
        elif not _is_token(self.secret.get_secret_value()):
            raise ValueError("secret must be printable ASCII without spaces")
        return self

    @property
    def least_outage(self) -> int:
        """`outage_packs`, which by default is set for the receivers that people read."""
        usual = OUTAGE_PACKS if self.kind in ("slack", "teams", "pagerduty") else 0
        return usual if self.outage_packs is None else self.outage_packs

    def selects(self, alert: Alert) -> bool:
        """Whether the alert passes this receiver's choice of severity, type and fleet."""
        fleet = alert.fleet or ""
        return (
            SEVERITY_RANK[alert.severity] >= SEVERITY_RANK[self.min_severity]
            and (not self.types or alert.type in self.types)
            and (not self.fleets or any(fleet == f or fnmatchcase(fleet, f) for f in self.fleets))
        )


def by_name(receivers: Sequence[ReceiverSettings]) -> dict[str, ReceiverSettings]:
    """Give each receiver its name. Raises `ValueError` when two would share one."""
    named: dict[str, ReceiverSettings] = {}
    unnamed: Counter[str] = Counter()
    for receiver in receivers:
        name = receiver.name
        if name is None:
            unnamed[receiver.kind] += 1
            count = unnamed[receiver.kind]
            name = receiver.kind if count == 1 else f"{receiver.kind}-{count}"
        if name in named or name == TOPIC_RECEIVER:
            raise ValueError(f"the receiver name {name} is taken; choose another")
        named[name] = receiver
    return named


def signing_key(secret: SecretStr) -> bytes:
    """The bytes of a Standard Webhooks secret. Raises `ValueError`."""
    encoded = secret.get_secret_value().removeprefix("whsec_").rstrip("=")
    try:
        key = base64.b64decode(encoded + "=" * (-len(encoded) % 4), validate=True)
    except ValueError:
        key = b""
    if not key:
        raise ValueError(
            "secret must be whsec_ followed by base64, such as from openssl rand -base64 32"
        )
    return key


def _from_file(key: str, path: str) -> str:
    try:
        value = Path(path).read_text(encoding="utf-8-sig").strip()
    except OSError as error:
        raise ValueError(f"cannot read {key}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise ValueError(f"{key} is not UTF-8 text") from None
    if not value:
        raise ValueError(f"{key} is empty")
    return value


def _is_token(text: str) -> bool:
    return text != "" and text.isascii() and text.isprintable() and " " not in text


def _is_http_url(url: str) -> bool:
    try:
        parts = urlsplit(url)
        has_address = bool(parts.hostname) and parts.port != 0
    except ValueError:
        return False
    return has_address and parts.scheme in ("http", "https") and url.isprintable()
