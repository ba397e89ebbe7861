"""Taking up a changed configuration without stopping."""

import asyncio
import logging
from collections.abc import Callable, Coroutine, Sequence
from dataclasses import replace
from typing import Any

from pydantic import ValidationError
from starlette.datastructures import State

from packwatch.alerts.settings import ReceiverSettings
from packwatch.config import Settings, rules_of
from packwatch.health.rules import Rules
from packwatch.stream.writeback import Writeback
from packwatch.telemetry.errors import BadInput, explain

log = logging.getLogger("packwatch")

RELOADED = ("profiles", "assign_profiles", "thresholds", "safety", "ignore", "receivers", "auth")
Deliver = Callable[[Sequence[ReceiverSettings]], Coroutine[Any, Any, None]]


class Reloader:
    def __init__(self, state: State, writeback: Writeback) -> None:
        """`state` is the application's, whose `settings` are those in force."""
        self._state, self._writeback = state, writeback
        self._receivers_changed = asyncio.Event()

    async def reload(self, read: Callable[[], Settings]) -> bool:
        """Change to the settings that `read` gives: wholly, or not at all. Logs what came of it."""
        old: Settings = self._state.settings
        try:
            settings, rules, waiting = await asyncio.to_thread(_prepare, old, read)
        except (BadInput, OSError) as error:
            log.error("the old settings are kept: %s", error)
            self._state.meters.config_ok.set(0)
            return False
        # Other tasks keep these up to date in place.
        learnt = self._writeback.rules
        self._writeback.rules = replace(
            rules, calibrations=learnt.calibrations, curves=learnt.curves, peers=learnt.peers
        )
        self._state.settings = settings
        if settings.receivers != old.receivers:
            self._receivers_changed.set()
        self._state.meters.config_ok.set(1)
        if waiting:
            log.warning("changes to %s apply only after a restart", ", ".join(waiting))
        log.info("the settings were reloaded")
        return True

    async def keep_delivering(self, deliver: Deliver) -> None:
        """Until cancelled. Queues are in Redis, so starting delivery again loses nothing."""
        while True:
            self._receivers_changed.clear()
            async with asyncio.TaskGroup() as group:
                delivery = group.create_task(deliver(self._state.settings.receivers))
                await self._receivers_changed.wait()
                delivery.cancel()


def _prepare(old: Settings, read: Callable[[], Settings]) -> tuple[Settings, Rules, list[str]]:
    """The settings to go on with, their rules, and the tables whose changes have to wait."""
    new = read()
    try:
        # Checked as a whole, since the tokens must suit the address that is still listened on.
        settings = Settings.model_validate(dict(old) | {key: getattr(new, key) for key in RELOADED})
    except ValidationError as error:
        raise BadInput(f"configuration: {explain(error)}") from None
    if settings.auth.is_open and not old.auth.is_open:
        raise BadInput("configuration: [auth] has no token left; to open the service, restart it")
    waiting = [key for key, value in new if value != getattr(settings, key)]
    return settings, rules_of(settings), waiting
