"""What `simulate` and `replay` share: where frames go, and how fast."""

import io
import math
import os
import sys
from collections import Counter
from collections.abc import Iterable
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from packwatch.cli.console import err
from packwatch.cli.interrupt import run_until_stopped
from packwatch.telemetry.errors import BadInput, explain

if TYPE_CHECKING:
    from packwatch.config import KafkaSettings
    from packwatch.simulate.feed.pacing import Schedule, Send
    from packwatch.simulate.feed.rows import Row

_PANEL = "Destination (by default, JSON Lines on standard output)"
KafkaOption = Annotated[
    str | None, typer.Option(metavar="HOST:PORT", help="Kafka brokers.", rich_help_panel=_PANEL)
]
ConfigOption = Annotated[
    Path | None,
    typer.Option(
        help="Send to this configuration's Kafka, TLS and SASL included.", rich_help_panel=_PANEL
    ),
]
TopicOption = Annotated[
    str | None, typer.Option(help="Instead of the telemetry topic.", rich_help_panel=_PANEL)
]
HttpOption = Annotated[
    str | None,
    typer.Option(
        metavar="URL", help="A service; its token goes in PACKWATCH_TOKEN.", rich_help_panel=_PANEL
    ),
]
OutOption = Annotated[
    Path | None,
    typer.Option(
        "--out", "-o", help="A .csv or .jsonl file; add .gz to compress.", rich_help_panel=_PANEL
    ),
]
SpeedOption = Annotated[
    float | None,
    typer.Option(help="Pace the frames, at this many times real time. By default, no pacing."),
]


@dataclass(frozen=True, slots=True)
class Destination:
    kafka: str | None
    config: Path | None
    topic: str | None
    http: str | None
    out: Path | None
    backfill: bool = False

    def __post_init__(self) -> None:
        to_kafka = self.kafka is not None or self.config is not None
        if to_kafka + (self.http is not None) + (self.out is not None) > 1:
            raise BadInput("give one destination: --kafka or --config, --http, or --out")
        if self.topic is not None and not to_kafka:
            raise BadInput("--topic needs --kafka or --config")
        if self.backfill and self.http is None and self.config is None:
            raise BadInput("--backfill needs --http, or a --config that has a topic for history")

    def send(self, rows: Iterable["Row"], schedule: "Schedule") -> bool:
        """Send the rows and say how many went. False if a signal came first."""
        from packwatch.simulate.feed.pacing import Undelivered, feed

        sent = 0
        rejected: Counter[str] = Counter()

        async def run() -> None:
            async with self._open(rejected) as send:

                async def send_and_count(batch: list["Row"]) -> None:
                    nonlocal sent
                    await send(batch)
                    sent += len(batch)

                await feed(rows, send_and_count, schedule)

        try:
            finished = run_until_stopped(run())
        except Undelivered as error:
            err.print(f"error: {error} ({sent:,} frames were sent before that)")
            raise typer.Exit(1) from None
        err.print(f"{'Sent' if finished else 'Stopped after'} {sent:,} frames.")
        for reason, count in rejected.most_common(5):
            err.print(f"warning: the service rejected {count:,} of them: {reason}")
        return finished

    def _open(self, rejected: Counter[str]) -> AbstractAsyncContextManager["Send"]:
        if self.http is not None:
            from packwatch.simulate.feed.to_http import TOKEN_VARIABLE, to_http

            token = os.environ.get(TOKEN_VARIABLE, "").strip()
            return to_http(
                self.http, token, lambda reason: rejected.update([reason]), self.backfill
            )
        if self.kafka is not None or self.config is not None:
            from packwatch.simulate.feed.to_kafka import to_kafka
            from packwatch.stream.kafka_client import client_options

            settings = self._kafka_settings()
            options = client_options(settings) | settings.producer_options("lz4", True)
            return to_kafka(options, settings.telemetry_topic)
        from packwatch.simulate.feed.to_file import STANDARD_OUTPUT, to_file

        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")  # as JSON is, whatever the locale
        return to_file(self.out or STANDARD_OUTPUT)

    def _kafka_settings(self) -> "KafkaSettings":
        from pydantic import ValidationError

        from packwatch.config import KafkaSettings, load_settings

        configured = load_settings(self.config).kafka if self.config else None
        if configured is None and self.kafka is None:
            raise BadInput(f"{self.config} has no [kafka] table; add one, or send with --http")
        topic = self._history_topic(configured) if self.backfill else self.topic
        given = {"bootstrap_servers": self.kafka, "telemetry_topic": topic}
        overrides = {key: value for key, value in given.items() if value is not None}
        try:
            return KafkaSettings.model_validate(dict(configured or ()) | overrides)
        except ValidationError as error:
            raise BadInput(f"--kafka or --topic: {explain(error)}") from None

    def _history_topic(self, kafka: "KafkaSettings | None") -> str:
        """On any other topic the frames would be taken as live, and people would be paged."""
        for name, format_ in kafka.topics.items() if kafka else ():
            if format_.backfill and format_.format == "frame" and self.topic in (None, name):
                return name
        raise BadInput(
            f"--backfill: in {self.config}, set backfill = true under "
            f'[kafka.topics."{self.topic or "bms.history"}"], and leave its format as frames'
        )


def schedule_for(speed: float | None) -> "Schedule":
    from packwatch.simulate.feed.pacing import at_once, sped_up

    if speed is not None and not 0 < speed < math.inf:
        raise BadInput("--speed must be a number above 0")
    return at_once if speed is None else sped_up(speed)
