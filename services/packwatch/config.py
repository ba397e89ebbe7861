"""The service's configuration: a TOML file, overridden by `PACKWATCH_SECTION__KEY` variables."""

import ipaddress
import json
import os
import tomllib
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    SecretStr,
    ValidationError,
    field_validator,
    model_validator,
)

from packwatch.alerts.settings import ReceiverSettings, by_name
from packwatch.health.rules import Rules
from packwatch.health.thresholds import Thresholds
from packwatch.health.watch.ignored import Ignored
from packwatch.health.watch.limits import SafetyLimits
from packwatch.kafka_settings import KafkaSettings as KafkaSettings
from packwatch.store.settings import RedisSettings, SecretFile
from packwatch.telemetry.errors import BadInput, explain
from packwatch.telemetry.profile import load_profile

ENV_PREFIX = "PACKWATCH_"
_TOKEN_LISTS = ("ingest_tokens", "read_tokens", "operate_tokens", "admin_tokens")

Seconds = Annotated[float, Field(gt=0, allow_inf_nan=False)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class HttpSettings(Section):
    host: str = Field("127.0.0.1", description="An address beyond loopback needs tokens.")
    port: int = Field(8080, ge=1, le=65535, description="The port to listen on.")
    public_url: str | None = Field(
        None, pattern=r"^https?://\S+$", description="The address that alerts link to."
    )
    allow_anonymous: bool = Field(False, description="Waives the need for tokens.")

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

    ingest_tokens: list[SecretStr] = Field([], description="May send frames.")
    read_tokens: list[SecretStr] = Field([], description="May read the API, pages and metrics.")
    operate_tokens: list[SecretStr] = Field(
        [], description="May also acknowledge, record and silence."
    )
    admin_tokens: list[SecretStr] = Field([], description="May also export and erase.")
    ingest_tokens_file: SecretFile | None = None
    read_tokens_file: SecretFile | None = None
    operate_tokens_file: SecretFile | None = None
    admin_tokens_file: SecretFile | None = None

    @field_validator(*_TOKEN_LISTS, mode="before")
    @classmethod
    def _split(cls, tokens: object) -> object:
        return tokens.replace(",", " ").split() if isinstance(tokens, str) else tokens

    @model_validator(mode="after")
    def _read_files(self) -> Self:
        for name in _TOKEN_LISTS:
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
        return not any(getattr(self, name) for name in _TOKEN_LISTS)


class EngineSettings(Section):
    max_packs: int = Field(2_000_000, gt=0, description="Frames of further packs are refused.")
    batch_records: int = Field(4000, gt=0, description="Most records in hand; bounds memory.")
    settle_after_s: Seconds = Field(330, description="Silence after which a window is closed.")
    stale_after_s: Seconds = Field(3 * 86_400, description="Silence that is `telemetry_stale`.")
    refit_interval_s: Seconds = Field(86_400, description="Event time between a pack's refits.")
    calibrate_interval_s: Seconds = Field(600, description="Between fleet calibrations of SOH.")

    @property
    def outage_wait_s(self) -> float:
        """Packs that lose one link turn stale apart by their interval, and by the looks at them."""
        return min(max(self.stale_after_s / 4, 2.0), 600.0)


class MetricsSettings(Section):
    max_packs: int = Field(1000, ge=0, description="Packs with series of their own, worst first.")


class Settings(Section):
    data_dir: Path = Field(Path("data"), description="The embedded store's folder.")
    log_level: Literal["debug", "info", "warning", "error"] = Field(
        "info", description="The log goes to standard error."
    )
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
    ignore: dict[str, Ignored] = Field({}, description="Pack-id pattern to its bad channels.")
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
        ignore=settings.ignore,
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
    # For the image, whose configuration is mounted where nothing can be written.
    default_dir = os.environ.get(f"{ENV_PREFIX}DEFAULT_DATA_DIR")
    tables.setdefault("data_dir", default_dir or str(Settings.model_fields["data_dir"].default))
    if path is not None:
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
