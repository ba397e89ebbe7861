"""The service's configuration: a TOML file, overridden by `PACKWATCH_SECTION__KEY` variables."""

import ipaddress
import json
import os
import re
import tomllib
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    FilePath,
    SecretStr,
    ValidationError,
    field_validator,
    model_validator,
)

from packwatch.alerts.settings import ReceiverSettings, by_name
from packwatch.health.rules import Rules
from packwatch.health.thresholds import Thresholds
from packwatch.health.watch.safety import SafetyLimits
from packwatch.store.settings import TLS_KEYS, RedisSettings, SecretFile
from packwatch.telemetry.errors import BadInput, explain
from packwatch.telemetry.formats.settings import FormatSettings
from packwatch.telemetry.profile import load_profile

ENV_PREFIX = "PACKWATCH_"
_BROKER = re.compile(r"(?:\[[^\s\]]+\]|[^\s:/\[\]]+)(?::(?P<port>[0-9]{1,5}))?")

Topic = Annotated[str, Field(pattern=r"^[A-Za-z0-9._-]{1,249}$")]
Seconds = Annotated[float, Field(gt=0, allow_inf_nan=False)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class HttpSettings(Section):
    host: str = "127.0.0.1"
    port: int = Field(8080, ge=1, le=65535)
    public_url: str | None = Field(
        None, pattern=r"^https?://\S+$", description="Where people reach the pages; used in alerts."
    )
    allow_anonymous: bool = Field(False, description="Waive tokens on an address beyond loopback.")

    @property
    def base_url(self) -> str:
        host = {"0.0.0.0": "localhost", "::": "localhost"}.get(self.host, self.host)
        own = f"http://[{host}]:{self.port}" if ":" in host else f"http://{host}:{self.port}"
        return (self.public_url or own).rstrip("/")

    @property
    def on_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"


class AuthSettings(Section):
    """Bearer tokens by right. Each `*_file` holds further tokens, one per line."""

    ingest_tokens: list[SecretStr] = []
    read_tokens: list[SecretStr] = []
    admin_tokens: list[SecretStr] = []
    ingest_tokens_file: SecretFile | None = None
    read_tokens_file: SecretFile | None = None
    admin_tokens_file: SecretFile | None = None

    @field_validator("ingest_tokens", "read_tokens", "admin_tokens", mode="before")
    @classmethod
    def _split(cls, tokens: object) -> object:
        return tokens.replace(",", " ").split() if isinstance(tokens, str) else tokens

    @model_validator(mode="after")
    def _read_files(self) -> Self:
        for name in ("ingest_tokens", "read_tokens", "admin_tokens"):
            tokens = getattr(self, name)
            if file := getattr(self, f"{name}_file"):
                found = file.read_text(encoding="utf-8").split()
                if not found:
                    raise ValueError(f"{name}_file holds no token")
                tokens.extend(token for token in map(SecretStr, found) if token not in tokens)
            if not all(token.get_secret_value().strip() for token in tokens):
                raise ValueError(f"{name} holds an empty token")
        return self

    @property
    def is_open(self) -> bool:
        return not (self.ingest_tokens or self.read_tokens or self.admin_tokens)


class KafkaSettings(Section):
    bootstrap_servers: str = Field(min_length=1, description="host:port, comma-separated.")
    telemetry_topic: Topic = "bms.telemetry"
    topics: dict[Topic, FormatSettings] = Field(
        {}, description="Further topics to read, or the telemetry topic's format."
    )
    dead_letter_topic: Topic = "packwatch.dead-letters"
    alerts_topic: Topic = "packwatch.alerts"
    assessments_topic: Topic = "packwatch.assessments"
    group_id: str = Field("packwatch", min_length=1)
    create_topics: bool = Field(True, description="Create missing topics with broker defaults.")
    session_timeout_s: Seconds = 10.0
    security_protocol: Literal["PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"] = "PLAINTEXT"
    sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"] = "PLAIN"
    sasl_username: str | None = None
    sasl_password: SecretStr | None = None
    sasl_password_file: SecretFile | None = None
    ca_file: FilePath | None = None
    cert_file: FilePath | None = None
    key_file: FilePath | None = None

    @field_validator("bootstrap_servers", mode="before")
    @classmethod
    def _join(cls, servers: object) -> object:
        return ",".join(map(str, servers)) if isinstance(servers, list) else servers

    @field_validator("bootstrap_servers")
    @classmethod
    def _are_addresses(cls, servers: str) -> str:
        for server in servers.split(","):
            found = _BROKER.fullmatch(server.strip())
            if not found or not 0 < int(found["port"] or 1) <= 65535:
                raise ValueError("expected host:port, comma-separated, with no scheme in front")
        return servers

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        has_password = self.sasl_password or self.sasl_password_file
        if self.security_protocol.startswith("SASL") and not (self.sasl_username and has_password):
            raise ValueError("SASL needs sasl_username, and sasl_password or sasl_password_file")
        # Left unused, these would give a plain connection to someone who meant a secure one.
        for part, keys in (("SASL", ("sasl_username",)), ("SSL", TLS_KEYS)):
            for key in keys:
                if getattr(self, key) and part not in self.security_protocol:
                    raise ValueError(f"{key} needs a security_protocol with {part}")
        for key in ("dead_letter_topic", "alerts_topic", "assessments_topic"):
            if getattr(self, key) in self.formats:
                raise ValueError(f"{key} is also read as telemetry; give it another name")
        return self

    @property
    def formats(self) -> dict[str, FormatSettings]:
        """Every topic that is read, with its format."""
        return {self.telemetry_topic: FormatSettings()} | self.topics


class EngineSettings(Section):
    max_packs: int = Field(2_000_000, gt=0, description="Frames of further packs are refused.")
    batch_records: int = Field(4000, gt=0, description="Most records in hand; bounds memory.")
    settle_after_s: Seconds = Field(330, description="Silence after which a window is closed.")
    stale_after_s: Seconds = Field(3 * 86_400, description="Silence that is `telemetry_stale`.")
    refit_interval_s: Seconds = Field(86_400, description="Event time between a pack's refits.")
    calibrate_interval_s: Seconds = Field(600, description="Between fleet calibrations of SOH.")


class MetricsSettings(Section):
    max_packs: int = Field(1000, ge=0, description="Packs with series of their own, worst first.")


class Settings(Section):
    data_dir: Path = Path("data")
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    http: HttpSettings = HttpSettings()
    auth: AuthSettings = AuthSettings()
    kafka: KafkaSettings | None = None
    redis: RedisSettings = RedisSettings()
    profiles: dict[str, Path] = Field({}, description="Name to file; `default` is the fallback.")
    assign_profiles: dict[str, str] = Field(
        {}, description="Pack-id pattern (`bus-*`) to profile name; the first match wins."
    )
    engine: EngineSettings = EngineSettings()
    metrics: MetricsSettings = MetricsSettings()
    thresholds: Thresholds = Thresholds()
    safety: SafetyLimits = SafetyLimits()
    receivers: list[ReceiverSettings] = []

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.auth.is_open and not (self.http.on_loopback or self.http.allow_anonymous):
            raise ValueError(
                "http.host is beyond loopback, so set tokens in [auth], "
                "or waive them with http.allow_anonymous = true"
            )
        by_name(self.receivers)
        for pattern, name in self.assign_profiles.items():
            if name not in self.profiles:
                raise ValueError(f"assign_profiles.{pattern}: no profile named {name!r}")
        return self


def rules_of(settings: Settings) -> Rules:
    """Loads the profiles. Raises `BadInput`."""
    return Rules(
        profiles={name: load_profile(path) for name, path in settings.profiles.items()},
        assignments=settings.assign_profiles,
        thresholds=settings.thresholds,
        safety=settings.safety,
        refit_interval_s=settings.engine.refit_interval_s,
    )


def load_settings(path: Path | None = None) -> Settings:
    """Read the file, if any, then the environment. Raises `BadInput`, naming the key.

    Relative paths start at the file's folder, or at the working folder when they come from the
    environment.
    """
    tables: dict[str, Any] = {}
    if path is not None:
        try:
            tables = tomllib.loads(path.read_text(encoding="utf-8-sig"))
        except OSError as error:
            raise BadInput(f"cannot read configuration {path}: {error.strerror}") from None
        except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
            raise BadInput(f"configuration {path} is not valid UTF-8 TOML: {error}") from None
        tables.setdefault("data_dir", str(Settings.model_fields["data_dir"].default))
        _anchor_paths(tables, path.resolve().parent)
    # By length first, so that the table numbered 10 comes after 9.
    for name in sorted(os.environ, key=lambda name: [(len(key), key) for key in name.split("__")]):
        keys = name.removeprefix(ENV_PREFIX).lower().split("__")
        # Kubernetes and other tools set variables with this prefix too, such as PACKWATCH_PORT.
        if name.startswith(ENV_PREFIX) and (len(keys) > 1 or keys[0] in Settings.model_fields):
            _override(tables, keys, os.environ[name], name)
    try:
        return Settings.model_validate(tables)
    except ValidationError as error:
        raise BadInput(f"configuration: {explain(error)}") from None


def _anchor_paths(table: dict[str, Any], folder: Path, all_paths: bool = False) -> None:
    for key, value in table.items():
        if isinstance(value, str) and (all_paths or key.endswith(("_file", "_dir"))):
            if "\0" in value:
                raise BadInput(f"configuration: {key}: a path cannot hold a NUL character")
            table[key] = str(folder / value)
        for inner in value if isinstance(value, list) else [value]:
            if isinstance(inner, dict):
                _anchor_paths(inner, folder, all_paths=key == "profiles")


def _override(tables: dict[str, Any], keys: list[str], text: str, variable: str) -> None:
    """Set one key. A number picks a table of a list: `PACKWATCH_RECEIVERS__0__SECRET`."""
    value: Any = text
    if text.startswith(("[", "{")):
        try:
            value = json.loads(text)
        except ValueError:
            value = text
    place: Any = tables
    try:
        for key, following in pairwise(keys):
            if isinstance(place, list):
                if int(key) == len(place):
                    place.append({})
                place = place[int(key)]
            else:
                place = place.setdefault(key, [] if following.isdigit() else {})
        place[keys[-1]] = value
    except (ValueError, IndexError, TypeError, AttributeError):
        raise BadInput(f"{variable} does not name a key of the configuration") from None
