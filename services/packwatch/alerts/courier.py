"""The courier takes one receiver's messages from its queue to it."""

import asyncio
import contextlib
import logging

from packwatch.alerts.messages import read_event
from packwatch.alerts.outage_desk import OutageDesk
from packwatch.alerts.receivers.base import Clock, Outcome, Receiver
from packwatch.alerts.retries import Schedule, Setbacks
from packwatch.meters import Meters
from packwatch.store.connection import STORE_ERRORS
from packwatch.store.receiver_queue import Claim, ReceiverQueue

log = logging.getLogger(__name__)

# On shutdown, requests under way get this long to finish; the rest are repeated later.
_GRACE_S = 1.0
_WARNING_INTERVAL_S = 60.0


class Courier:
    def __init__(
        self,
        receiver: Receiver,
        queue: ReceiverQueue,
        meters: Meters,
        schedule: Schedule,
        clock: Clock,
    ) -> None:
        self.receiver = receiver
        self.queue = queue
        self.desk: OutageDesk | None = None  # if its silent packs are told of together
        self.wake = asyncio.Event()
        self._schedule = schedule
        self._clock = clock
        self._attempts: set[asyncio.Task[None]] = set()
        self._quiet_until_s = 0.0
        self._counts = {
            result: meters.deliveries.labels(receiver.name, result)
            for result in ("delivered", "retried", "failed")
        }

    async def run(self) -> None:
        """Deliver until cancelled."""
        try:
            while True:
                self.wake.clear()
                wait_s = self._schedule.idle_s
                with contextlib.suppress(*STORE_ERRORS):  # the dispatcher reports outages
                    wait_s = min(wait_s, await self._start_attempts())
                await wait_for(self.wake, wait_s)
        finally:
            if self._attempts:
                await asyncio.wait(self._attempts, timeout=_GRACE_S)
            for attempt in self._attempts:
                attempt.cancel()
            await asyncio.gather(*self._attempts, return_exceptions=True)

    async def _start_attempts(self) -> float:
        """Claim all that is due and that there is room for. Returns the seconds until more is."""
        lease_s = self._schedule.lease_s
        while len(self._attempts) < self.receiver.in_flight:
            expiry = asyncio.get_running_loop().time() + lease_s
            claim = await self.queue.claim(lease_s, self.receiver.interval_s, self.receiver.quota)
            if not isinstance(claim, Claim):
                return claim
            attempt = asyncio.create_task(self._attempt(claim, expiry))
            self._attempts.add(attempt)
            attempt.add_done_callback(self._attempts.discard)
            attempt.add_done_callback(lambda _: self.wake.set())
        return self._schedule.idle_s

    async def _attempt(self, claim: Claim, expiry: float) -> None:
        # Without Redis the lease lapses, and the message is claimed again.
        with contextlib.suppress(*STORE_ERRORS):
            if claim.gone:
                await self._give_up(claim, "not sent: the receiver had answered 410 Gone")
            elif outcome := await self._send_under_lease(claim, expiry):
                await self._settle(claim, outcome)

    async def _send_under_lease(self, claim: Claim, expiry: float) -> Outcome | None:
        """None if the lease ran out. Then the pack's later messages may have left already, so a
        process that wakes from a freeze must not go on to send this one."""
        if asyncio.get_running_loop().time() >= expiry:
            return None
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout_at(expiry) as lease:
                renewal = asyncio.create_task(self._keep_lease(claim, lease))
                try:
                    return await self._send(claim)
                finally:
                    renewal.cancel()
        return None

    async def _keep_lease(self, claim: Claim, lease: asyncio.Timeout) -> None:
        lease_s = self._schedule.lease_s
        while not lease.expired():
            await asyncio.sleep(lease_s / 4)
            expiry = asyncio.get_running_loop().time() + lease_s
            with contextlib.suppress(*STORE_ERRORS):
                if await self.queue.renew(claim, lease_s) and not lease.expired():
                    lease.reschedule(expiry)

    async def _send(self, claim: Claim) -> Outcome:
        event = read_event(claim.body)
        if event is None:
            return Outcome("refused", "the event cannot be read")
        try:
            return await self.receiver.send(event)
        except Exception as error:  # one message must not end delivery; the text may hold a URL
            return Outcome("error", f"sending raised {type(error).__name__}")

    async def _settle(self, claim: Claim, outcome: Outcome) -> None:
        if outcome.result == "delivered":
            self._counts["delivered"].inc()
            await self.queue.finish(claim, self.receiver.interval_s)
            return
        if outcome.result == "gone":
            log.error("receiver %s answered 410 Gone and is disabled", self.receiver.name)
            await self.queue.set_gone(True)
            await self._give_up(claim, outcome.reason)
            return
        rest_s = self._schedule.idle_s if outcome.result == "unavailable" else 0.0
        pause_s = max(self.receiver.interval_s, rest_s, outcome.retry_after_s)
        setbacks = Setbacks.model_validate_json(claim.note or b"{}").after(outcome, claim.delivered)
        if self._schedule.gives_up(setbacks, self._clock() - claim.queued_s):
            await self._give_up(claim, f"{outcome.reason}, attempt {setbacks.attempts}", pause_s)
            return
        self._counts["retried"].inc()
        self._warn(f"{outcome.reason}; will try again")
        note = setbacks.model_dump_json().encode()
        await self.queue.postpone(claim, pause_s, self._schedule.delay_s(setbacks), note)

    async def _give_up(self, claim: Claim, reason: str, pause_s: float = 0.0) -> None:
        self._counts["failed"].inc()
        self._warn(f"{reason}; see `packwatch alerts failed`")
        await self.queue.finish(claim, pause_s, failure=reason)

    def _warn(self, problem: str) -> None:
        if self._clock() >= self._quiet_until_s:
            self._quiet_until_s = self._clock() + _WARNING_INTERVAL_S
            log.warning("receiver %s: %s", self.receiver.name, problem)


async def wait_for(event: asyncio.Event, most_s: float) -> None:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(most_s):
            await event.wait()
