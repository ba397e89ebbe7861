"""Checks that need only the configuration and the files that it names."""

from collections.abc import Iterator

from packwatch.alerts.settings import by_name
from packwatch.config import KafkaSettings, Settings
from packwatch.service.checkup.verdict import Verdict
from packwatch.telemetry.errors import BadInput
from packwatch.telemetry.profile import load_profile


def check_configuration(settings: Settings) -> Iterator[Verdict]:
    yield Verdict("ok", "configuration", "every key is valid")
    if not settings.http.on_loopback:
        if settings.auth.is_open:
            text = "anyone who reaches the port may read, send and erase; set tokens in [auth]"
            yield Verdict("warning", "http", text)
        if settings.http.public_url is None:
            text = f"alerts will link to {settings.http.base_url}; set http.public_url"
            yield Verdict("warning", "http", text)
    if settings.kafka:
        yield from _event_hubs(settings.kafka)
    yield from _profiles(settings)
    yield from _receivers(settings)


def _event_hubs(kafka: KafkaSettings) -> Iterator[Verdict]:
    if ".servicebus." in kafka.bootstrap_servers and kafka.compression not in ("none", "gzip"):
        text = (
            "Event Hubs does not take compressed batches on every tier; "
            'set kafka.compression = "none", or "gzip" if yours does'
        )
        yield Verdict("problem", "kafka", text)


def _profiles(settings: Settings) -> Iterator[Verdict]:
    if not settings.profiles:
        text = "none, so there is no rated capacity to give SOH against; add one in [profiles]"
        yield Verdict("warning", "profiles", text)
    for name, path in settings.profiles.items():
        subject = f"profile {name}"
        try:
            profile = load_profile(path)
        except BadInput as error:
            yield Verdict("problem", subject, str(error))
            continue
        if profile.rated_capacity_ah is None:
            yield Verdict("warning", subject, "SOH stays unknown; set rated_capacity_ah")
        else:
            chemistry = profile.chemistry or "chemistry told from the data"
            yield Verdict("ok", subject, f"{chemistry}, {profile.rated_capacity_ah:g} Ah")


def _receivers(settings: Settings) -> Iterator[Verdict]:
    if not settings.receivers:
        yield Verdict("warning", "receivers", "none, so nobody is told; add a [[receivers]] table")
    for name, receiver in by_name(settings.receivers).items():
        if receiver.kind == "webhook" and receiver.secret is None:
            yield Verdict("warning", f"receiver {name}", "messages are unsigned; set its secret")
        else:
            yield Verdict("ok", f"receiver {name}", "configured; `packwatch alerts test` tries it")
