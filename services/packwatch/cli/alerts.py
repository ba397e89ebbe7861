"""`packwatch alerts`: try the receivers, and see to what they did not take."""

import contextlib
import json
import sys
import time
from collections.abc import AsyncIterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any
from urllib.parse import quote

import typer

from packwatch.cli.console import err, out, printable
from packwatch.cli.options import ConfigOption, JsonOption
from packwatch.telemetry.errors import BadInput

if TYPE_CHECKING:
    from packwatch.store.connection import Store
    from packwatch.store.receiver_queue import ReceiverQueue

app = typer.Typer(help="Try the receivers, and see to failed deliveries.", no_args_is_help=True)

ReceiverOption = Annotated[str | None, typer.Option(help="Only the receiver of this name.")]


@app.command("test")
def send_samples(config: ConfigOption = None, receiver: ReceiverOption = None) -> None:
    """Send each receiver a sample alert and its resolution."""
    import asyncio

    from packwatch.alerts.receivers.kinds import open_receivers
    from packwatch.alerts.sample import send_sample
    from packwatch.config import load_settings

    settings = load_settings(config)

    async def run() -> bool:
        async with open_receivers(settings.receivers, None, time.time) as opened:
            chosen = _choose({each.name: each for each in opened}, receiver)
            url = settings.http.base_url
            outcomes = await asyncio.gather(*(send_sample(each, url) for each in chosen.values()))
        for name, outcome in zip(chosen, outcomes, strict=True):
            out.print(f"{name}: {outcome.reason or outcome.result}")
        return all(outcome.result == "delivered" for outcome in outcomes)

    if not asyncio.run(run()):
        raise typer.Exit(1)


@app.command()
def failed(
    config: ConfigOption = None, receiver: ReceiverOption = None, as_json: JsonOption = False
) -> None:
    """List the deliveries that were given up on, oldest first."""
    import asyncio

    from packwatch.alerts.messages import read_event
    from packwatch.alerts.receivers.wording import headline
    from packwatch.telemetry.frame import as_datetime

    async def run() -> None:
        rows = []
        async with _queues(config, receiver) as (_, queues):
            for name, queue in queues.items():
                async for failure in queue.failures():
                    event, when = read_event(failure.body), as_datetime(failure.failed_s)
                    if as_json:
                        facts = {"receiver": name, "failed_at": when.isoformat()}
                        told = event and event.model_dump(mode="json")
                        rows.append(facts | {"reason": failure.reason, "event": told})
                    else:
                        what = f"{event.type}  {headline(event.data)}" if event else "unreadable"
                        line = f"{when:%Y-%m-%d %H:%M:%SZ}  {name}  {what}  ({failure.reason})"
                        out.print(printable(line), soft_wrap=True)
                backlog = await queue.backlog()
                state = "; disabled by a 410 reply" if backlog.gone else ""
                err.print(f"{name}: {backlog.failed} failed, {backlog.waiting} waiting{state}")
        if as_json:
            sys.stdout.write(json.dumps({"failed": rows}) + "\n")

    asyncio.run(run())


@app.command()
def resend(config: ConfigOption = None, receiver: ReceiverOption = None) -> None:
    """Queue the failed deliveries again, and enable a receiver that a 410 disabled."""
    import asyncio

    from packwatch.alerts.resend import resend_failures

    async def run() -> None:
        async with _queues(config, receiver) as (store, queues):
            for name, queue in queues.items():
                out.print(f"{name}: {await resend_failures(store, queue)} queued again")

    asyncio.run(run())


@app.command()
def discard(
    receiver: Annotated[str, typer.Option(help="The receiver's name.")], config: ConfigOption = None
) -> None:
    """Forget a receiver's failed deliveries."""
    import asyncio

    async def run() -> None:
        async with _queues(config, receiver) as (_, queues):
            count = 0
            async for failure in queues[receiver].failures():
                await queues[receiver].discard(failure)
                count += 1
            out.print(f"{receiver}: {count} discarded")

    asyncio.run(run())


@app.command()
def acknowledge(
    alert_id: str,
    by: Annotated[str, typer.Option(help="Who is seeing to it.")],
    config: ConfigOption = None,
) -> None:
    """Acknowledge an alert, through the API of the service on this machine."""
    import httpx

    from packwatch.config import load_settings

    settings = load_settings(config)
    base_url = settings.http.model_copy(update={"public_url": None}).base_url
    tokens = [token.get_secret_value().encode() for token in settings.auth.admin_tokens]
    try:
        reply = httpx.post(
            f"{base_url}/v1/alerts/{quote(alert_id, safe='')}/acknowledge",
            json={"by": by},
            headers={b"authorization": b"Bearer " + tokens[0]} if tokens else None,
            trust_env=False,
        )
    except httpx.HTTPError as error:
        err.print(f"the service does not answer at {base_url} ({type(error).__name__})")
        raise typer.Exit(1) from None
    if not reply.is_success:
        err.print(printable(f"not acknowledged: HTTP {reply.status_code} {reply.text[:300]}"))
        raise typer.Exit(2 if reply.is_client_error else 1)
    out.print(printable(f"{alert_id} acknowledged"))


def _choose(named: dict[str, Any], name: str | None) -> dict[str, Any]:
    if not named:
        raise BadInput("no receiver is configured; add a [[receivers]] table and pass --config")
    if name is not None and name not in named:
        raise BadInput(f"no receiver is named {name!r}; choose from {', '.join(named)}")
    return named if name is None else {name: named[name]}


@contextlib.asynccontextmanager
async def _queues(
    config: Path | None, name: str | None
) -> AsyncIterator[tuple["Store", dict[str, "ReceiverQueue"]]]:
    from packwatch.alerts.receivers.kinds import open_receivers
    from packwatch.alerts.settings import TOPIC_RECEIVER
    from packwatch.config import load_settings
    from packwatch.store.connection import STORE_ERRORS, open_store
    from packwatch.store.receiver_queue import ReceiverQueue

    settings = load_settings(config)
    async with open_receivers(settings.receivers, None, time.time) as opened:
        addresses = {each.name: each.address for each in opened}
    if settings.kafka is not None:
        addresses[TOPIC_RECEIVER] = TOPIC_RECEIVER
    chosen = _choose(addresses, name)
    try:
        async with open_store(settings.redis, settings.data_dir) as store:
            yield store, {each: ReceiverQueue(store, each, chosen[each]) for each in chosen}
    except BrokenPipeError:
        raise  # an OSError, but of the output and not of Redis
    except STORE_ERRORS as error:
        err.print(f"Redis does not answer ({type(error).__name__}); try `packwatch check`")
        raise typer.Exit(1) from None
