"""The per-frame rules, as timelines: frames ten seconds apart, and the alerts that they raise."""

import pytest

from packwatch.health.diagnosis.wording import opposite_neighbours
from packwatch.health.rules import Rules
from packwatch.telemetry.profile import Profile
from tests.support.frames import START_S, frame, run_engine

NMC = Rules(profiles={"default": Profile(chemistry="nmc", voltage_min_v=2.8, voltage_max_v=4.2)})
CALM = {}


def events(*steps, rules=NMC):
    """Each step is a frame's changes. Ten calm frames come first. Times are step numbers."""
    frames = [frame(10 * n, **step) for n, step in enumerate([CALM] * 10 + list(steps), -10)]
    (pack,) = run_engine(frames, rules).values()
    return [
        (
            (event.timestamp.timestamp() - START_S) / 10,
            event.data.type,
            event.data.severity if event.type == "alert.firing" else "resolved",
            event.data.cells,
        )
        for event in pack.alerts.take_events()
        if event.data.severity != "info"
    ]


@pytest.mark.parametrize(
    "glitch",
    [{"cells": {3: 4.9}}, {"cells": {3: 0}}, {"cells": {3: 1.2}}, {"temps": (25, 140, 25, 25)}],
)
def test_lone_glitches_raise_nothing(glitch):
    assert events(*[glitch, CALM, CALM, CALM] * 5) == []


def test_a_charger_that_stops_at_the_limit_raises_nothing():
    assert events(*[{"cells": dict.fromkeys(range(1, 9), 4.21)}] * 10) == []


def test_overvoltage_fires_once_gets_graver_and_resolves_with_hysteresis():
    def top(volts):
        return {"cells": dict.fromkeys(range(1, 9), 4.15) | {3: volts}}

    steps = [top(4.23)] * 5 + [top(4.3)] * 5 + [top(4.195)] * 70 + [top(4.15)] * 70
    assert events(*steps) == [
        (2, "cell_overvoltage", "warning", [3]),
        (6, "cell_overvoltage", "critical", [3]),
        (111, "cell_overvoltage", "resolved", [3]),
    ]


def test_a_weak_cell_that_dives_under_load_is_undervoltage_not_a_fire():
    assert events(*[{"cells": {5: 2.6}, "current": 150}] * 3) == [
        (1, "cell_undervoltage", "critical", [5])
    ]


def test_a_pack_that_is_warm_all_over_is_over_temperature():
    steps = [{"temps": [degrees] * 4} for degrees in range(26, 64)]
    assert [event[1:3] for event in events(*steps)] == [("over_temperature", "warning")]


def test_a_runaway_is_one_alert_though_other_readings_go_wild():
    wild = {"cells": {3: 1.995, 4: 5.0, 5: None, 6: 65.535}, "temps": (109, 255, 29, 29)}
    ((step, kind, severity, cells),) = events(*[wild | {"current": 0}] * 20)
    assert (step, kind, severity, set(cells)) == (0, "thermal_event", "critical", {3, 4})


def test_an_event_that_spreads_still_says_where_it_began():
    fallen = [{}] * 5 + [{3: 2.9}] * 3 + [{3: None, 7: 2.8}] * 3
    frames = [frame(10 * n, cells, current=0) for n, cells in enumerate(fallen)]
    (alert,) = run_engine(frames, NMC)["p"].alerts.all()
    assert (alert.cells, "cell 3 suddenly" in alert.summary) == ([3, 7], True)


def test_a_probe_that_climbs_away_from_the_others_is_an_event_before_the_limit():
    steps = [{"temps": (25, 25, 26 + 5 * n, 25)} for n in range(1, 7)]
    assert events(*steps) == [(3, "thermal_event", "critical", [])]


def test_a_probe_that_takes_one_step_is_over_temperature_and_two_an_event():
    hot, hotter = {"temps": (25, 25, 62, 25)}, {"temps": (25, 25, 72, 25)}
    assert [event[:2] for event in events(*[hot] * 5, hotter, hotter)] == [
        (2, "over_temperature"),
        (5, "thermal_event"),
        (6, "over_temperature"),
    ]


def test_a_cell_past_its_limit_is_not_also_an_outlier():
    assert [event[1] for event in events(*[{"cells": {3: 4.4}}] * 400)] == ["cell_overvoltage"]


def test_cells_that_collapse_with_no_current_or_probes():
    bare = {"current": None, "temps": ()}
    steps = [bare | {"cells": {2: 2.9, 3: 4.6, 4: 1.1}}] * 3
    assert [event[:3] for event in events(*steps)] == [(1, "thermal_event", "critical")]


def test_a_stuck_reading_that_the_pack_moves_away_from_is_no_event():
    full = {"cells": dict.fromkeys(range(1, 9), 4.15) | {3: 3.5}, "current": 0}
    blank = {"cells": dict.fromkeys(range(1, 9), 0), "current": 0}
    assert events({"cells": {3: 3.5}, "current": 0}, full, full, blank, full, full, full) == []


def test_a_masked_frame_does_not_hide_the_collapse_that_follows():
    blank = {"cells": dict.fromkeys(range(1, 9), 65.535), "current": 0}
    fallen = {"cells": {3: 3.0}, "current": 0}
    assert events(blank, fallen, fallen) == [(2, "thermal_event", "critical", [3])]


def test_an_open_sense_wire_is_not_taken_for_a_fire():
    kinds = {event[1] for event in events(*[{"cells": {3: 3.0, 4: 4.6}}] * 10)}
    assert kinds == {"sensor_fault"}


def test_a_cell_that_falls_to_zero_is_named_but_an_unused_slot_is_not():
    assert events(*[{"cells": {4: 0}}] * 5) == [(2, "sensor_fault", "warning", [4])]
    (pack,) = run_engine([frame(10 * n, {7: 0, 8: 0}) for n in range(20)], NMC).values()
    assert pack.alerts.all() == []


def test_missing_readings_do_not_resolve_an_alert():
    steps = [{"cells": {3: 4.35}}] * 3 + [{"cells": {3: None}}] * 100
    assert [event[2] for event in events(*steps) if event[1] == "cell_overvoltage"] == ["critical"]


def test_with_no_profile_only_what_is_wrong_for_every_chemistry_counts():
    empty_lfp = {"cells": dict.fromkeys(range(1, 9), 2.45)}
    assert events(*[empty_lfp] * 5, rules=Rules()) == []
    assert events(*[{"cells": {1: 4.45}}] * 5, rules=Rules())[0][1] == "cell_overvoltage"


def test_a_loose_wire_that_drops_out_now_and_then_is_one_alert():
    assert events(*([{"cells": {4: 0}}] * 3 + [CALM] * 50) * 5) == [
        (2, "sensor_fault", "warning", [4])
    ]


def test_a_whole_pack_past_its_limit_points_at_the_profile():
    lfp = Rules(profiles={"default": Profile(chemistry="lfp")})
    (alert,) = run_engine([frame(10 * n) for n in range(5)], lfp)["p"].alerts.all()
    assert "profile's chemistry" in alert.action


def test_a_diagnosed_sense_wire_is_allowed_its_error_but_hides_nothing_beyond_it():
    def after(volts):
        packs = run_engine([frame(10 * n) for n in range(5)], NMC)
        packs["p"].alerts.hold(opposite_neighbours(2, 0.1), START_S)
        full = dict.fromkeys(range(1, 9), 4.19) | {3: volts, 4: 4.09}
        run_engine([frame(10 * n, full) for n in range(5, 15)], NMC, packs=packs)
        return [alert.type for alert in packs["p"].alerts.all()]

    assert after(4.29) == ["sensor_fault"]
    assert after(4.35) == ["sensor_fault", "cell_overvoltage"]


@pytest.mark.parametrize(("c_per_s", "raised_s"), [(0.5, [30]), (0.03, [])])
def test_a_climb_is_judged_by_its_rate_at_one_frame_a_second(c_per_s, raised_s):
    frames = [frame(s, temps=(25, 25, int(25 + c_per_s * s), 25)) for s in range(int(30 / c_per_s))]
    alerts = run_engine(frames, NMC)["p"].alerts.all()
    events_s = [a.started_at.timestamp() - START_S for a in alerts if a.type == "thermal_event"]
    assert events_s == raised_s
