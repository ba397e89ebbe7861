"""`packwatch check`: try the configuration and all that it names."""

import logging

import typer

from packwatch.cli.console import out, printable
from packwatch.cli.options import ConfigOption

_STYLES = {"ok": "green", "warning": "yellow", "problem": "bold red"}


def check(config: ConfigOption = None) -> None:
    """Try the configuration, profiles, Redis, Kafka and the topics, and say what to mend."""
    import asyncio

    from rich.text import Text

    from packwatch.config import load_settings
    from packwatch.service.checkup.configuration import check_configuration
    from packwatch.service.checkup.kafka import check_kafka
    from packwatch.service.checkup.redis import check_redis

    settings = load_settings(config)
    # Its own lines would only repeat the verdicts, less clearly.
    logging.getLogger("aiokafka").setLevel(logging.CRITICAL)
    verdicts = [
        *check_configuration(settings),
        *asyncio.run(check_redis(settings)),
        *asyncio.run(check_kafka(settings.kafka)),
    ]
    for level, subject, text in verdicts:
        line = Text.assemble((f"{level:<8}", _STYLES[level]), printable(f"{subject}: {text}"))
        out.print(line, soft_wrap=True)
    if any(verdict.level == "problem" for verdict in verdicts):
        raise typer.Exit(1)
