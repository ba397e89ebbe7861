"""The engine over frames that are all at hand, with no store."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from functools import partial
from typing import Self, TypeVar

from packwatch.health.cells.pool import pool_curves
from packwatch.health.engine import learn_from_pool, settle
from packwatch.health.figures.fleet_calibration import calibrate_fleet
from packwatch.health.figures.outlook import lesson
from packwatch.health.figures.peers import gather, teachers
from packwatch.health.intake.arrivals import Arrival, by_pack, feed
from packwatch.health.pack import Pack
from packwatch.health.report import Digest, Lesson, Report, Trends
from packwatch.health.rules import DEFAULT_PROFILE, Rules
from packwatch.health.views.report import digest_of, report_of, trends_of
from packwatch.telemetry.block import Block
from packwatch.telemetry.profile import Profile

Result = TypeVar("Result")
Step = Callable[[Pack, Rules], Result]


class Analysis:
    """Add blocks in their order of arrival, then `finish`."""

    def __init__(self, profile: Profile | None = None) -> None:
        self.rules = Rules(profiles={DEFAULT_PROFILE: profile} if profile else {})
        self.packs: dict[str, Pack] = {}
        self._rejected: Counter[str | None] = Counter()

    @classmethod
    def under(cls, rules: Rules) -> Self:
        """For several profiles, or for thresholds and limits other than the defaults."""
        analysis = cls()
        analysis.rules = replace(rules, calibrations={}, curves={}, peers={})
        return analysis

    def add(self, *blocks: Block) -> None:
        """Blocks that are given together are merged by their positions."""
        packs = by_pack(blocks)
        self.packs |= {name: Pack.new(name) for name in packs if name not in self.packs}
        self._feed(packs)

    def reject(self, pack_id: str | None) -> None:
        """Count a record that could not be read. One of no known pack counts for a lone pack."""
        self._rejected[pack_id] += 1

    def finish(self) -> list[Report]:
        """Close every window, let the packs of each profile teach one another, and report."""
        if len(self.packs) == 1:
            self._rejected[next(iter(self.packs))] += self._rejected.pop(None, 0)
        rejected = {name: self._rejected.pop(name, 0) for name in self.packs}
        for name, digests in self._by_profile(partial(_closed, rejected)).items():
            if pooled := pool_curves(digests):
                self.rules.curves[name] = pooled
        for name, digests in self._by_profile(_taught_by_pool).items():
            lessons = self._each(_lesson, teachers(digests))
            self.rules.peers[name] = gather(digests, list(lessons.values()))
            if calibration := calibrate_fleet(digests):
                self.rules.calibrations[name] = calibration
        return list(self._each(report_of).values())

    def trends(self, pack_id: str) -> Trends:
        return trends_of(self.packs[pack_id], self.rules)

    def _feed(self, packs: dict[str, list[Arrival]]) -> None:
        for name, arrivals in packs.items():
            take_in(self.packs[name], arrivals, self.rules)

    def _each(self, step: Step[Result], names: Collection[str] | None = None) -> dict[str, Result]:
        """Take this step with these packs, or with all."""
        names = self.packs if names is None else names
        return {name: step(self.packs[name], self.rules) for name in names}

    def _by_profile(self, step: Step[Digest]) -> dict[str, list[Digest]]:
        digests = self._each(step).values()
        return {name: [d for d in digests if d.profile == name] for name in self.rules.profiles}


def take_in(pack: Pack, arrivals: Iterable[Arrival], rules: Rules) -> None:
    feed(pack, arrivals, rules)
    pack.alerts.take_events()


def _closed(rejected: dict[str, int], pack: Pack, rules: Rules) -> Digest:
    pack.tally.rejected += rejected[pack.pack_id]
    settle(pack, rules)
    return digest_of(pack, rules)


def _taught_by_pool(pack: Pack, rules: Rules) -> Digest:
    learn_from_pool(pack, rules)
    return digest_of(pack, rules)


def _lesson(pack: Pack, rules: Rules) -> Lesson | None:
    memory, profile = pack.memory, rules.profile(pack.profile_name(rules))
    return lesson(memory.snapshot, memory.ageing, profile) if memory.snapshot else None
