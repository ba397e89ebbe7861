"""Events and quirks, bare and under random faults of the feed. `make validate` runs many more."""

import numpy as np
import pytest

from packwatch.health.pack import Pack
from packwatch.store.codec import decode, encode
from tests.support import incidents
from tests.support.frames import final_report, run_engine
from tests.support.incidents import EVENTS, QUIRKS, RULES, Scene, alerts_of, garbage, troubled_feed
from tests.validation.feed_faults import wrong_answers


@pytest.mark.parametrize("happening", EVENTS + QUIRKS)
def test_no_event_is_lost_and_no_quiet_pack_goes_critical(happening):
    assert wrong_answers(happening, range(2)) == {}


@pytest.mark.parametrize("seed", range(0, len(EVENTS + QUIRKS), 2))
def test_neither_batches_nor_storing_change_anything(seed):
    frames, _ = troubled_feed((EVENTS + QUIRKS)[seed], seed + 50)
    whole, packs, told = run_engine(frames, RULES)["p"], {}, []
    cuts = np.unique(np.random.default_rng(seed).integers(1, len(frames), 12))
    for some in np.split(np.array(frames), cuts):
        told += run_engine(some, RULES, packs=packs)["p"].alerts.take_events()
        packs["p"] = decode(Pack, encode(packs["p"]))
    assert told == whole.alerts.events
    assert encode(packs["p"]) == encode(whole)


@pytest.mark.parametrize(
    "quirk",
    [
        incidents.placeholders_on_waking,
        incidents.ramps_on_waking,
        incidents.heater,
        incidents.lone_spikes,
    ],
)
def test_an_everyday_quirk_raises_nothing_at_all(quirk):
    for seed in range(4):
        scene = Scene.of(seed, before=20)
        quirk(scene)
        assert alerts_of(scene.frames()) == []


@pytest.mark.parametrize("fallen_v", [0, 1.4, 3.0])
@pytest.mark.parametrize("hot_c", [58, 105, 400])
def test_the_last_frame_is_enough_if_it_holds_two_signs(fallen_v, hot_c):
    scene = Scene.of(1, before=15, after=1)
    scene.temps_c[-1, scene.probe] = hot_c
    assert alerts_of(scene.frames()) == []
    scene.cells_v[-1, scene.cell] = fallen_v
    (alert,) = alerts_of(scene.frames())
    assert (alert.type, alert.cells) == ("thermal_event", [scene.cell + 1])


@pytest.mark.parametrize("warm_c", [14, 45])
def test_a_wire_that_breaks_beside_a_probe_that_is_steady_is_no_event(warm_c):
    scene = Scene.of(1, before=20, interval_s=10)
    scene.temps_c[:, scene.probe] = 25
    if warm_c < 20:
        scene.temps_c[:, scene.probe] = scene.temps_c.mean() + warm_c
        scene.cells_v[scene.onset :, scene.cell] = 0
    else:  # a whole board dies, with its probe
        scene.temps_c[scene.onset :, scene.probe] += warm_c
        scene.cells_v[scene.onset :, scene.board] = 0
    assert {alert.severity for alert in alerts_of(scene.frames())} == {"warning"}


@pytest.mark.parametrize("seed", range(2))
def test_no_frames_at_all_make_the_watch_fail(seed):
    frames = garbage(seed)
    whole, split = (run_engine(frames, RULES, cuts=cuts)["p"] for cuts in ((), range(1, 200, 7)))
    assert encode(whole) == encode(split)
    assert final_report(whole, RULES).frames.accepted > 0


def test_a_climbing_probe_that_goes_off_the_scale_is_an_event():
    scene = Scene.of(2)
    scene.temps_c[scene.onset + 1 :, scene.probe] = 255
    assert alerts_of(scene.frames()) == []
    scene.temps_c[scene.onset, scene.probe] += 30
    assert [alert.type for alert in alerts_of(scene.frames())] == ["thermal_event"]


def test_an_event_shows_between_the_frames_of_a_twin_vehicle():
    burning, twin = Scene.of(3, interval_s=10), Scene.of(3, interval_s=10)
    burning.temps_c[burning.onset :, burning.probe] += 30 + 12 * burning.steps
    twin.time_s = twin.time_s + 5
    frames = [f for pair in zip(burning.frames(), twin.frames(), strict=True) for f in pair]
    assert "thermal_event" in [alert.type for alert in alerts_of(frames)]


def test_a_doubted_probe_is_nothing_to_measure_the_others_against():
    """Its last believed reading was a colder vehicle's, so the other probe seemed to gain on it."""
    assert wrong_answers(incidents.placeholders_on_waking, [40_381]) == {}
