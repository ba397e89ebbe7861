"""The engine over frames that are all at hand, with no store."""

from collections import Counter
from dataclasses import replace
from typing import Self

from packwatch.health.cells.pool import pool_curves
from packwatch.health.engine import learn_from_pool, settle
from packwatch.health.figures.fleet_calibration import calibrate_fleet
from packwatch.health.figures.outlook import lesson
from packwatch.health.figures.peers import Peers, gather, teachers
from packwatch.health.intake.arrivals import by_pack, feed
from packwatch.health.pack import Pack
from packwatch.health.report import Digest, Report, Trends
from packwatch.health.rules import DEFAULT_PROFILE, Rules
from packwatch.health.views.report import digest_of, report_of, trends_of
from packwatch.telemetry.block import Block
from packwatch.telemetry.profile import Profile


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
        for pack_id, arrivals in by_pack(blocks).items():
            if pack_id not in self.packs:
                self.packs[pack_id] = Pack.new(pack_id)
            feed(self.packs[pack_id], arrivals, self.rules)
            self.packs[pack_id].alerts.take_events()

    def reject(self, pack_id: str | None) -> None:
        """Count a record that could not be read. One of no known pack counts for a lone pack."""
        self._rejected[pack_id] += 1

    def finish(self) -> list[Report]:
        """Close every window, let the packs of each profile teach one another, and report."""
        for pack_id, pack in self.packs.items():
            pack.tally.rejected += self._rejected.pop(pack_id, 0)
            if len(self.packs) == 1:
                pack.tally.rejected += self._rejected.pop(None, 0)
            settle(pack, self.rules)
        self._pool_curves()
        digests = [digest_of(pack, self.rules) for pack in self.packs.values()]
        for name in self.rules.profiles:
            self.rules.peers[name] = self._peers(name, [d for d in digests if d.profile == name])
            if calibration := calibrate_fleet([d for d in digests if d.profile == name]):
                self.rules.calibrations[name] = calibration
        return [report_of(pack, self.rules) for pack in self.packs.values()]

    def trends(self, pack_id: str) -> Trends:
        return trends_of(self.packs[pack_id], self.rules)

    def _pool_curves(self) -> None:
        digests = [digest_of(pack, self.rules) for pack in self.packs.values()]
        for name in self.rules.profiles:
            if pooled := pool_curves([d for d in digests if d.profile == name]):
                self.rules.curves[name] = pooled
        for pack in self.packs.values():
            learn_from_pool(pack, self.rules)

    def _peers(self, name: str, digests: list[Digest]) -> Peers:
        memories = [self.packs[pack_id].memory for pack_id in teachers(digests)]
        profile = self.rules.profile(name)
        return gather(
            digests, [lesson(m.snapshot, m.ageing, profile) for m in memories if m.snapshot]
        )
