"""What a closed window goes through: it is remembered, fitted, figured and diagnosed."""

from dataclasses import dataclass, field
from typing import NamedTuple

from packwatch.health.alert import Finding
from packwatch.health.assessment import assess
from packwatch.health.diagnosis.efficiency import efficiency_findings
from packwatch.health.digest import figures_of
from packwatch.health.figures.ageing import Ageing, age
from packwatch.health.figures.outlook import Snapshot, next_snapshot
from packwatch.health.figures.soh import judge_soh
from packwatch.health.history import History, remember
from packwatch.health.memory.frozen import FrozenFeed
from packwatch.health.report import Digest
from packwatch.health.rules import Rules
from packwatch.telemetry.readings import Readings


@dataclass(slots=True)
class Memory:
    """What closed windows have left behind."""

    history: History = field(default_factory=History)
    ageing: Ageing = field(default_factory=Ageing)
    frozen: FrozenFeed = field(default_factory=FrozenFeed)
    figures: Digest | None = None  # as of the last window; None before the first
    snapshot: Snapshot | None = None


class Context(NamedTuple):
    """What is known of a pack besides its readings."""

    pack_id: str
    profile_name: str | None
    now_s: float  # event time of its newest frame
    firing: frozenset[str]  # the keys of the findings whose alerts are firing


def learn(memory: Memory, window: Readings, context: Context, rules: Rules) -> list[Finding]:
    """Bring `memory` up to date, and return all that it now shows to be wrong."""
    pack_id, name, now_s, firing = context
    profile, thresholds = rules.profile(name), rules.thresholds

    memory.history = remember(memory.history, window, profile, thresholds)
    assessment = assess(memory.history, profile, thresholds, firing)
    estimates, model = assessment.estimates, assessment.model
    memory.ageing = age(memory.ageing, window, assessment)
    calibration = rules.calibrations.get(name or "")
    soh = judge_soh(
        memory.ageing, assessment, calibration, firing, thresholds.low_soh, rules.peers_of(name)
    )
    named = firing | {finding.key for finding in assessment.findings}
    efficiency = efficiency_findings(estimates, model, named, thresholds.low_eue)

    memory.figures = figures_of(pack_id, assessment, soh)
    interval_s = rules.refit_interval_s
    if new := next_snapshot(memory.snapshot, estimates, model.chemistry, now_s, interval_s):
        memory.snapshot = new
    return [*assessment.findings, *soh.findings, *efficiency]
