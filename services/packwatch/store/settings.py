"""The configuration's `[redis]` table."""

from pathlib import Path
from typing import Annotated, Self
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    FilePath,
    SecretStr,
    field_validator,
    model_validator,
)

TLS_KEYS = ("ca_file", "cert_file", "key_file")
_SENTINEL_PORT = 26379


def _holds_text(file: Path) -> Path:
    try:
        file.read_text(encoding="utf-8")
    except OSError as error:
        raise ValueError(f"cannot read it: {error.strerror}") from None
    except UnicodeDecodeError:
        raise ValueError("it is not UTF-8 text") from None
    return file


SecretFile = Annotated[FilePath, AfterValidator(_holds_text)]


def sentinel_address(text: str) -> tuple[str, int]:
    """Raises `ValueError`."""
    parts = urlsplit(f"//{text}")
    if not parts.hostname or parts.netloc != text or "@" in text:
        raise ValueError("expected host:port, with no scheme in front")
    return parts.hostname, parts.port or _SENTINEL_PORT


class RedisSettings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    url: SecretStr | None = Field(
        None, description="`redis://`, `rediss://` or `unix://`; without it the store is embedded."
    )
    password: SecretStr | None = Field(None, description="The server's password.")
    password_file: SecretFile | None = None
    cluster: bool = Field(False, description="The URL names one node of a Redis Cluster.")
    sentinels: list[str] = Field(
        [], description="host:port of each; the URL's host names the primary."
    )
    sentinel_password: SecretStr | None = Field(None, description="The sentinels' own password.")
    sentinel_password_file: SecretFile | None = None
    wait_for_replicas: bool = Field(True, description="Waits before steps that cannot be undone.")
    prefix: str = Field(
        "packwatch",
        pattern=r"^[\w.:-]+$",
        description="Starts every key; one for each Kafka group.",
    )
    ca_file: FilePath | None = Field(None, description="A private certificate authority.")
    cert_file: FilePath | None = Field(None, description="A client certificate.")
    key_file: FilePath | None = Field(None, description="The client certificate's key.")

    @field_validator("sentinels", mode="before")
    @classmethod
    def _split(cls, sentinels: object) -> object:
        return sentinels.replace(",", " ").split() if isinstance(sentinels, str) else sentinels

    @field_validator("sentinels")
    @classmethod
    def _are_addresses(cls, sentinels: list[str]) -> list[str]:
        for sentinel in sentinels:
            sentinel_address(sentinel)
        return sentinels

    @field_validator("url")
    @classmethod
    def _is_a_redis_url(cls, url: SecretStr | None) -> SecretStr | None:
        if url is not None:
            from redis.asyncio.connection import parse_url  # `analyze` has no use for Redis

            try:
                parse_url(url.get_secret_value())
            except ValueError:
                raise ValueError("expected redis://host:port, rediss://… or unix://…") from None
        return url

    @model_validator(mode="after")
    def _every_key_applies(self) -> Self:
        if self.sentinels:
            if self.cluster:
                raise ValueError("a cluster fails over without sentinels; set only one of them")
            if self.url is None or not self.url.get_secret_value().startswith("redis"):
                raise ValueError('sentinels needs url = "redis://NAME", the name that they monitor')
        elif self.sentinel_password or self.sentinel_password_file:
            raise ValueError("sentinel_password needs sentinels")
        for key in ("cluster", "password", "password_file"):
            if getattr(self, key) and self.url is None:
                raise ValueError(f"{key} needs url; the embedded store has no use for it")
        for key in TLS_KEYS:
            if getattr(self, key) and not (
                self.url and self.url.get_secret_value().startswith("rediss://")
            ):
                raise ValueError(f"{key} is for TLS, which needs a url that starts rediss://")
        return self


def read_secret(value: SecretStr | None, file: Path | None) -> str | None:
    """A secret that was given either in place or as a file."""
    if file is not None:
        return file.read_text(encoding="utf-8").strip()
    return None if value is None else value.get_secret_value()
