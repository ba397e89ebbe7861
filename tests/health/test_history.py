from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from packwatch.health.diagnosis.findings import cell_findings
from packwatch.health.figures.pack_figures import figure
from packwatch.health.history import History
from packwatch.health.memory.ledger import Ledger
from packwatch.health.memory.robust import middle_of_rows
from packwatch.health.memory.rows import DAY_S
from packwatch.health.thresholds import Thresholds
from packwatch.store.codec import decode, encode
from packwatch.telemetry.profile import Profile
from packwatch.telemetry.readings import Readings
from tests.health.simulated import NMC, live
from tests.support.histories import with_window

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
LIMITS = Thresholds()
SEEDS = st.integers(0, 2**32 - 1)
quick = settings(derandomize=True, deadline=None, database=None, max_examples=60)


def windows_of(readings, frames=90):
    trips = np.split(np.arange(len(readings)), np.flatnonzero(np.diff(readings.time_s) > 300) + 1)
    return [readings[trip[i : i + frames]] for trip in trips for i in range(0, len(trip), frames)]


def remembered(windows, profile, history=None):
    history = history or History()
    for window in windows:
        history = with_window(history, window, profile, LIMITS)
    return history


def nonsense(rng, cells):
    """A window at any time, with any mix of wild, frozen, dead and missing readings."""
    frames = rng.choice([1, 2, 3, 12, 60])
    steps_s = rng.choice([0.0, 1.0, 10.0, 30.0], frames) if rng.random() < 0.3 else [10.0] * frames
    current_a = rng.choice([0, 1, 100]) * rng.normal(rng.normal(), rng.choice([0, 1]), frames)
    cells_v = rng.uniform(2, 4.4) - rng.choice([0, 0.001]) * current_a[:, None]
    cells_v = cells_v + rng.choice([0, 0.001, 0.3]) * rng.normal(size=(frames, cells))
    for values, bad in ((cells_v, np.nan), (cells_v, 0.0), (current_a, np.nan)):
        values[rng.random(values.shape) < rng.choice([0, 0, 0, 0.3, 1])] = bad
    time_s = 1.7e9 + rng.integers(40 * DAY_S) + np.cumsum(steps_s)
    temps_c = rng.choice([np.nan, -30, 25], (frames, rng.integers(3)))
    return Readings(time_s, current_a, np.full(frames, np.nan), cells_v.round(3), temps_c)


@quick
@given(SEEDS, st.sampled_from([1, 2, 3, 12]), st.sampled_from([Profile(), NMC.profile()]))
def test_any_windows_give_ordered_intervals_or_a_reason(seed, cells, profile):
    rng, history, firing = np.random.default_rng(seed), History(), frozenset()
    for _ in range(16):
        history = with_window(history, nonsense(rng, cells), profile, LIMITS)
        figures = figure(history, profile, LIMITS)
        findings = cell_findings(history, figures, LIMITS, firing)
        firing = frozenset(finding.key for finding in findings)
        for name in ("capacity_ah", "resistance_ohm", "soc_at_full"):
            estimate = getattr(figures.estimates, name)
            known = ~np.isnan(estimate.value)
            assert known.all() or figures.unknown[f"cells.{name}"]
            assert (estimate.low <= estimate.value)[known].all()
            assert (estimate.value <= estimate.high)[known].all()
        assert not any("nan" in finding.summary for finding in findings)


def test_history_stays_within_its_share_of_the_store():
    spec = replace(NMC.with_sensors(interval_s=30), cell_count=96, duty="taxi")
    history, profile, largest = History(), spec.profile(), 0
    for window in windows_of(live(spec, 45)[0], 60):
        history = with_window(history, window, profile, LIMITS)
        largest = max(largest, len(encode(history)))

    assert largest < 150_000


def test_a_stored_history_goes_on_as_if_it_had_not_been():
    windows, profile = windows_of(live(NMC, 3)[0]), NMC.profile()
    half = remembered(windows[:15], profile)

    resumed = remembered(windows[15:], profile, decode(History, encode(half)))

    # A copy is sealed afresh, so that its bytes do not depend on when it was last stored.
    assert encode(deepcopy(resumed)) == encode(remembered(windows[15:], profile, half))


def test_a_window_that_comes_twice_counts_once():
    windows, profile = windows_of(live(NMC, 2)[0]), NMC.profile()
    history = remembered(windows, profile)

    assert encode(remembered(windows[3:6], profile, history)) == encode(history)


def test_renumbering_the_cells_only_renumbers_the_estimates():
    readings, profile = live(NMC, 3)[0], NMC.profile()
    mirrored = replace(readings, cells_v=readings.cells_v[:, ::-1])

    ours, theirs = (
        figure(remembered(windows_of(frames), profile), profile, LIMITS).estimates
        for frames in (readings, mirrored)
    )

    assert theirs.capacity_ah.value[::-1] == pytest.approx(ours.capacity_ah.value)
    assert theirs.resistance_ohm.value[::-1] == pytest.approx(ours.resistance_ohm.value)


@quick
@given(SEEDS)
def test_counted_charge_depends_neither_on_arrival_order_nor_on_compaction(seed):
    rng = np.random.default_rng(seed)
    time_s, current_a = 10.0 * np.arange(200), rng.normal(20, 30, 200)
    ledger = Ledger()
    for frames in rng.permutation(np.arange(200).reshape(10, 20)):
        ledger = ledger.with_rows(Ledger.of_window(time_s[frames], current_a[frames], 100.0))
    ends_s = time_s[[0, 180]]

    for kept in (ledger, ledger.compacted(ends_s)):
        counted_ah = kept.positions(ends_s, np.zeros(2), 1.0, 100.0).charge_ah
        expected_ah = np.trapezoid(current_a[:181], time_s[:181]) / 3600
        assert counted_ah[1] - counted_ah[0] == pytest.approx(expected_ah)


@quick
@given(SEEDS)
def test_row_medians_skip_what_is_missing(seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(6, rng.integers(1, 9)))
    values[:, 1:][rng.random(values[:, 1:].shape) < 0.3] = np.nan

    assert middle_of_rows(values) == pytest.approx(np.nanmedian(values, axis=1))
