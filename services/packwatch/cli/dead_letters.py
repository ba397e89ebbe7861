"""`packwatch dead-letters`: the Kafka records that could not be read."""

import contextlib
import logging
from collections.abc import AsyncGenerator, AsyncIterator, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from packwatch.cli.console import err, out, printable
from packwatch.cli.options import ConfigOption
from packwatch.telemetry.errors import BadInput

if TYPE_CHECKING:
    from packwatch.config import KafkaSettings, Settings
    from packwatch.store.connection import Store
    from packwatch.stream.redrive import DeadLetter

app = typer.Typer(help="List and replay the records that could not be read.", no_args_is_help=True)

TopicOption = Annotated[str | None, typer.Option(help="Only records that came from this topic.")]

_PREVIEW_BYTES = 160


@app.command("list")
def list_letters(
    config: ConfigOption = None,
    topic: TopicOption = None,
    limit: Annotated[int, typer.Option(min=1, help="The most records to show.")] = 50,
    as_json: Annotated[bool, typer.Option("--json", help="JSON Lines, bytes in base64.")] = False,
) -> None:
    """Show the dead letters that have not been replayed, with the reason for each."""
    import asyncio

    from packwatch.stream.redrive import kept_letters, pending_letters

    async def waiting(
        settings: "Settings", kafka: "KafkaSettings", topics: list[str]
    ) -> AsyncGenerator["DeadLetter", None]:
        async with _store(settings) as store:
            for name in topics:
                if store:
                    async for _, letter in kept_letters(store, name):
                        yield letter
        for name in topics:
            async with contextlib.aclosing(pending_letters(kafka, name)) as letters:
                async for letter in letters:
                    yield letter

    async def show(letters: AsyncGenerator["DeadLetter", None]) -> None:
        count = 0
        async with contextlib.aclosing(letters):
            async for letter in letters:
                if count == limit:
                    err.print(f"there are more than these {limit}; raise --limit to see them")
                    return
                count += 1
                if as_json:
                    print(letter.model_dump_json())
                else:
                    _print_letter(letter)
        err.print(f"dead letters waiting: {count}")

    with _configured(config, topic) as chosen:
        asyncio.run(show(waiting(*chosen)))


@app.command()
def replay(config: ConfigOption = None, topic: TopicOption = None) -> None:
    """Send the dead letters back to their topic, once. Restart the mended service first."""
    import asyncio

    from packwatch.stream.redrive import replay_kept, replay_letters

    async def run(settings: "Settings", kafka: "KafkaSettings", topics: list[str]) -> None:
        async with _store(settings) as store:
            for name in topics:
                # Kafka's first: one from Redis that is rejected again may go there.
                count = await replay_letters(kafka, name)
                count += await replay_kept(kafka, store, name) if store else 0
                out.print(f"{name}: {count} sent back")

    with _configured(config, topic) as chosen:
        asyncio.run(run(*chosen))


@contextlib.asynccontextmanager
async def _store(settings: "Settings") -> AsyncIterator["Store | None"]:
    """None where an embedded store would have to be created."""
    from packwatch.store.connection import open_store
    from packwatch.store.embedded_files import store_folder

    if settings.redis.url is None and not store_folder(settings.data_dir).exists():
        yield None
    else:
        async with open_store(settings.redis, settings.data_dir) as store:
            yield store


@contextlib.contextmanager
def _configured(
    config: Path | None, topic: str | None
) -> Iterator[tuple["Settings", "KafkaSettings", list[str]]]:
    from aiokafka.errors import KafkaError
    from redis.exceptions import RedisClusterException, RedisError

    from packwatch.config import load_settings

    settings = load_settings(config)
    if (kafka := settings.kafka) is None:
        raise BadInput("no [kafka] is configured; over HTTP, rejected records are in the reply")
    if topic is not None and topic not in kafka.formats:
        raise BadInput(f"topic {topic!r} is not read; choose from {', '.join(kafka.formats)}")
    logging.getLogger("aiokafka").setLevel(logging.CRITICAL)  # it logs each attempt to connect
    try:
        yield settings, kafka, [topic] if topic else list(kafka.formats)
    except (KafkaError, TimeoutError, RedisError, RedisClusterException) as error:
        part = "Kafka" if isinstance(error, KafkaError | TimeoutError) else "Redis"
        cure = "try `packwatch check`"
        if "Authorization" in type(error).__name__:
            cure = (
                f"grant this client Read on topic {kafka.dead_letter_topic} and on the groups "
                f"{kafka.group_id}.replayed.*, and for a replay Write on the topics that are read"
            )
        err.print(f"{part} failed ({type(error).__name__}); {cure}", soft_wrap=True)
        raise typer.Exit(1) from None


def _print_letter(letter: "DeadLetter") -> None:
    place = f"{letter.topic}[{letter.partition}]@{letter.offset}"
    when = f"{letter.set_aside_at:%Y-%m-%d %H:%M:%SZ}"
    out.print(printable(f"{when}  {place}  {letter.reason}"), soft_wrap=True)
    more = "…" if len(letter.value) > _PREVIEW_BYTES else ""
    out.print(f"    {repr(letter.value[:_PREVIEW_BYTES])[2:-1]}{more}", soft_wrap=True)
