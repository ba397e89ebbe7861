"""When a message is tried again, and when it is given up on."""

import random
from dataclasses import dataclass

from pydantic import BaseModel

from packwatch.alerts.receivers.base import Outcome


class Setbacks(BaseModel):
    """What has gone wrong with one message so far. Kept in Redis beside it."""

    attempts: int = 0
    refusals: int = 0
    # Failures between which the receiver took other messages: these point at the message.
    lone_failures: int = 0
    delivered: int = 0  # the receiver's count at the last attempt

    def after(self, outcome: Outcome, delivered: int) -> "Setbacks":
        alone = self.attempts > 0 and delivered > self.delivered and outcome.retry_after_s == 0
        return Setbacks(
            attempts=self.attempts + 1,
            refusals=self.refusals + (outcome.result == "refused"),
            lone_failures=self.lone_failures + alone,
            delivered=delivered,
        )


@dataclass(frozen=True, slots=True)
class Schedule:
    """Delivery's times and limits."""

    outage_wait_s: float = 600.0  # for more packs to go silent, or to come back
    poll_s: float = 0.2  # between looks at the outbox, for other processes' commits
    idle_s: float = 1.0  # between looks at an idle queue; also the rest after an outage
    lease_s: float = 5.0  # after which a silent process's message is taken over
    refresh_s: float = 60.0  # between re-sends of firing alerts to Alertmanager
    first_delay_s: float = 1.0
    growth: float = 1.5
    longest_delay_s: float = 300.0
    give_up_after_s: float = 76 * 3600.0  # the span of Standard Webhooks' example schedule
    most_refusals: int = 5
    most_lone_failures: int = 20

    def delay_s(self, setbacks: Setbacks) -> float:
        """Jittered, so that messages which failed together do not return together."""
        grown_s = self.first_delay_s * self.growth ** min(setbacks.attempts - 1, 100)
        return min(grown_s, self.longest_delay_s) * random.uniform(0.8, 1.0)

    def gives_up(self, setbacks: Setbacks, age_s: float) -> bool:
        return (
            age_s >= self.give_up_after_s
            or setbacks.refusals >= self.most_refusals
            or setbacks.lone_failures >= self.most_lone_failures
        )
