"""The configuration's `[kafka]` table."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    FilePath,
    SecretStr,
    field_validator,
    model_validator,
)

from packwatch.store.settings import TLS_KEYS, SecretFile
from packwatch.telemetry.formats.settings import FormatSettings

_BROKER = re.compile(r"(?:\[[^\s\]]+\]|[^\s:/\[\]]+)(?::(?P<port>[0-9]{1,5}))?")
# What each SASL mechanism needs. A secret may also be given as a file.
_PASSWORD_KEYS = ("sasl_username", "sasl_password")
_LOGIN_KEYS = {
    "OAUTHBEARER": ("oauth_token_url", "oauth_client_id", "oauth_client_secret"),
    "AWS_MSK_IAM": ("aws_region",),
}

Topic = Annotated[str, Field(pattern=r"^[A-Za-z0-9._-]{1,249}$")]
Compression = Literal["none", "gzip", "snappy", "lz4", "zstd"]
# As RFC 7628 allows them.
_ExtensionName = Annotated[str, Field(pattern=r"^[A-Za-z]+$")]
_ExtensionValue = Annotated[str, Field(pattern=r"^[ -~]+$")]


class KafkaSettings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    bootstrap_servers: str = Field(min_length=1, description="host:port, comma-separated.")
    telemetry_topic: Topic = Field("bms.telemetry", description="The topic of frames.")
    topics: dict[Topic, FormatSettings] = Field(
        {}, description="Further topics to read, or the telemetry topic's format."
    )
    dead_letter_topic: Topic = Field(
        "packwatch.dead-letters", description="Gets unreadable records."
    )
    alerts_topic: Topic = Field("packwatch.alerts", description="Gets each alert event.")
    assessments_topic: Topic = Field(
        "packwatch.assessments", description="Gets a pack's report after each refit or alert."
    )
    workshop_topic: Topic = Field(
        "packwatch.workshop", description="Keeps what people typed; one for each installation."
    )
    group_id: str = Field(
        "packwatch", min_length=1, description="A new group starts at the oldest record."
    )
    create_topics: bool = Field(True, description="Create missing topics with broker defaults.")
    session_timeout_s: float = Field(
        10.0, gt=0, allow_inf_nan=False, description="How soon a dead worker's partitions move."
    )
    compression: Compression | None = Field(
        None, description="By default the service writes gzip, and `replay` lz4."
    )
    idempotence: bool | None = Field(
        None, description="By default only `replay` and `simulate` use it."
    )
    security_protocol: Literal["PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"] = Field(
        "PLAINTEXT", description="How to connect."
    )
    sasl_mechanism: Literal[
        "PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER", "AWS_MSK_IAM"
    ] = Field("PLAIN", description="How to log in.")
    sasl_username: str | None = Field(None, description="For PLAIN and SCRAM.")
    sasl_password: SecretStr | None = Field(None, description="For PLAIN and SCRAM.")
    sasl_password_file: SecretFile | None = None
    oauth_token_url: str | None = Field(
        None, pattern=r"^https?://\S+$", description="For OAUTHBEARER."
    )
    oauth_client_id: str | None = Field(None, description="For OAUTHBEARER.")
    oauth_client_secret: SecretStr | None = Field(None, description="For OAUTHBEARER.")
    oauth_client_secret_file: SecretFile | None = None
    oauth_scope: str | None = Field(None, description="Sent in the request for a token.")
    oauth_audience: str | None = Field(None, description="Sent in the request for a token.")
    oauth_extensions: dict[_ExtensionName, _ExtensionValue] = Field(
        {}, description="SASL extensions, sent to the brokers."
    )
    aws_region: str | None = Field(None, pattern=r"^[a-z0-9-]+$", description="For AWS_MSK_IAM.")
    ca_file: FilePath | None = Field(None, description="A private certificate authority.")
    cert_file: FilePath | None = Field(None, description="A client certificate.")
    key_file: FilePath | None = Field(None, description="The client certificate's key.")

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
        mechanism = self.sasl_mechanism
        if self.security_protocol.startswith("SASL"):
            for key in _LOGIN_KEYS.get(mechanism, _PASSWORD_KEYS):
                if not (getattr(self, key) or getattr(self, f"{key}_file", None)):
                    if mechanism in _LOGIN_KEYS:
                        raise ValueError(f"{mechanism} needs {key}")
                    raise ValueError(
                        "SASL needs sasl_username, and sasl_password or sasl_password_file"
                    )
        elif mechanism in _LOGIN_KEYS:
            raise ValueError(f"{mechanism} needs a security_protocol with SASL")
        for other, (key, *_) in _LOGIN_KEYS.items():
            if getattr(self, key) and mechanism != other:
                raise ValueError(f'{key} needs sasl_mechanism = "{other}"')
        # Left unused, these would give a plain connection to someone who meant a secure one.
        for part, keys in (("SASL", ("sasl_username",)), ("SSL", TLS_KEYS)):
            for key in keys:
                if getattr(self, key) and part not in self.security_protocol:
                    raise ValueError(f"{key} needs a security_protocol with {part}")
        for key in ("dead_letter_topic", "alerts_topic", "assessments_topic", "workshop_topic"):
            if getattr(self, key) in self.formats:
                raise ValueError(f"{key} is also read as telemetry; give it another name")
        if self.workshop_topic in self.written_topics:
            raise ValueError("workshop_topic is compacted, so it needs a name of its own")
        return self

    @property
    def formats(self) -> dict[str, FormatSettings]:
        """Every topic that may be read, with its format."""
        return {self.telemetry_topic: FormatSettings()} | self.topics

    @property
    def optional_topic(self) -> str | None:
        """The default telemetry topic, if only others were named. It is read only if it can be."""
        named = "telemetry_topic" in self.model_fields_set or self.telemetry_topic in self.topics
        return self.telemetry_topic if self.topics and not named else None

    @property
    def written_topics(self) -> tuple[str, str, str]:
        return self.dead_letter_topic, self.alerts_topic, self.assessments_topic

    def producer_options(self, compression: Compression, idempotence: bool) -> dict[str, Any]:
        """For aiokafka. The arguments are the caller's choices where the table makes none."""
        compression = self.compression or compression
        return {
            "compression_type": None if compression == "none" else compression,
            "enable_idempotence": idempotence if self.idempotence is None else self.idempotence,
        }
