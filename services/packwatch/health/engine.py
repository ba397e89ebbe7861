"""What a closed window goes through: it is remembered, fitted, figured and diagnosed."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from packwatch.health.alert import Finding
from packwatch.health.diagnosis.efficiency import efficiency_findings
from packwatch.health.diagnosis.evidence import with_figures
from packwatch.health.figures.ageing import Ageing, age
from packwatch.health.figures.digest import figures_of
from packwatch.health.figures.outlook import Snapshot, next_snapshot
from packwatch.health.figures.pack_figures import Assessment, assess
from packwatch.health.figures.soh import judge_soh
from packwatch.health.history import History, refit_history, remember, with_test, without_past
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


def learn(memory: Memory, window: Readings, context: Context, rules: Rules) -> list[Finding] | None:
    """Bring `memory` up to date, and return all that it now shows to be wrong.

    None means that the alerts stay as they are: the fit is still that of an earlier version.
    """
    name = context.profile_name
    profile, pooled = rules.profile(name), rules.curves.get(name or "")
    memory.history = remember(memory.history, window, profile, rules.thresholds_of(name), pooled)
    assessment = assess(memory.history, profile, rules.thresholds_of(name), context.firing)
    memory.ageing = age(memory.ageing, window, assessment)
    findings = _conclude(memory, assessment, context, rules)
    return None if memory.history.fit and memory.history.fit.inherited else findings


def learn_from_pool(memory: Memory, context: Context, rules: Rules) -> None:
    """Fit again with the profile's curve, which would otherwise wait for the next window."""
    fit = memory.history.fit
    if fit and not fit.teaches and context.profile_name in rules.curves:
        _relearn(memory, context, rules)


def cells_replaced(
    memory: Memory,
    cells: Sequence[int],
    at_s: float,
    context: Context,
    rules: Rules,
    *,
    balanced: bool = False,
) -> list[Finding] | None:
    """Forget what was read of these cells before `at_s`; of a `balanced` pack, of every cell."""
    every_cell = range(1, memory.history.cell_count + 1)
    memory.history = without_past(memory.history, every_cell if balanced else cells, at_s)
    return _relearn(memory, context, rules)


def capacity_tested(
    memory: Memory, capacity_ah: float, at_s: float, context: Context, rules: Rules
) -> list[Finding] | None:
    """Take in a workshop's test of the whole pack, from full to empty."""
    memory.history = with_test(memory.history, capacity_ah, at_s)
    return _relearn(memory, context, rules)


def _relearn(memory: Memory, context: Context, rules: Rules) -> list[Finding] | None:
    if not len(memory.history.points):
        return None
    name = context.profile_name
    profile, pooled = rules.profile(name), rules.curves.get(name or "")
    memory.history, memory.snapshot = refit_history(memory.history, profile, pooled), None
    assessment = assess(memory.history, profile, rules.thresholds_of(name), context.firing)
    return _conclude(memory, assessment, context, rules)


def _conclude(
    memory: Memory, assessment: Assessment, context: Context, rules: Rules
) -> list[Finding]:
    pack_id, name, now_s, firing = context
    estimates, model, thresholds = assessment.estimates, assessment.model, rules.thresholds_of(name)
    calibration = rules.calibrations.get(name or "")
    soh = judge_soh(
        memory.ageing, assessment, calibration, firing, thresholds.low_soh, rules.peers_of(name)
    )
    named = firing | {finding.key for finding in assessment.findings}
    efficiency = []
    if memory.history.cell_count:
        efficiency = efficiency_findings(estimates, model, named, thresholds.low_eue)

    memory.figures = figures_of(pack_id, assessment, soh, memory.history.fit)
    interval_s = rules.refit_interval_s
    if new := next_snapshot(memory.snapshot, estimates, model.chemistry, now_s, interval_s):
        memory.snapshot = new
    findings = [*assessment.findings, *soh.findings, *efficiency]
    return [with_figures(finding, assessment, soh) for finding in findings]
