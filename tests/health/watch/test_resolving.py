"""Only evidence resolves an alert, and a new event is a new alert."""

import numpy as np
import pytest

from tests.support.frames import START_S, run_engine
from tests.support.incidents import RULES, Scene, alerts_of, pack_after

EVENT = slice(20, 26)


def after_an_event(hours=2):
    """A runaway of six frames, and then a sound pack at rest."""
    scene = Scene.of(5, before=20, after=60 * hours, interval_s=60)
    burn(scene, EVENT.start, scene.cell, 0)
    return scene


def burn(scene, first, cell, probe):
    scene.temps_c[first : first + 6, probe] += 40 + 20 * np.arange(6)
    scene.cells_v[first : first + 6, cell] -= 0.8


def events(frames):
    return [(a.cells, a.status) for a in alerts_of(frames) if a.type == "thermal_event"]


def test_channels_that_are_read_sound_again_resolve_it():
    scene = after_an_event()
    assert events(scene.frames()[:80]) == [([scene.cell + 1], "firing")]
    assert events(scene.frames()) == [([scene.cell + 1], "resolved")]


@pytest.mark.parametrize("lost", ["probe", "probe off scale", "cell", "cell at zero", "module"])
def test_a_lost_channel_resolves_nothing(lost):
    scene, later = after_an_event(), slice(EVENT.stop, None)
    if lost.startswith("probe"):
        scene.temps_c[later, 0] = np.nan if lost == "probe" else -40
    elif lost.startswith("cell"):
        scene.cells_v[later, scene.cell] = np.nan if lost == "cell" else 0
    frames = scene.frames()
    for fields in frames[later] if lost == "module" else ():
        del fields["cell_voltages_v"][scene.cell : scene.cell + 4]
    assert [(a.type, a.status) for a in alerts_of(frames)] == [("thermal_event", "firing")]


def test_neither_old_history_nor_a_leap_of_the_clock_resolves_it():
    frames = after_an_event().frames()
    event, sound = frames[: EVENT.stop], frames[EVENT.stop :]
    old = [f | {"timestamp": f["timestamp"] - 86_400} for f in sound]
    ahead = [f | {"timestamp": f["timestamp"] + 86_400} for f in sound[:10]]
    assert events(event + old)[0][1] == events(event + ahead)[0][1] == "firing"


def test_a_replay_raises_nothing_again():
    frames = after_an_event().frames()
    pack = pack_after(frames)
    pack.alerts.take_events()
    pack.watch.judged.clear()  # as many later troubles would
    run_engine(frames, RULES, packs={"p": pack})
    assert pack.alerts.events == []


@pytest.mark.parametrize("same_place", [False, True])
def test_a_new_event_is_sent_though_an_older_one_is_acknowledged(same_place):
    scene = after_an_event()
    cell, probe = (scene.cell, 0) if same_place else (scene.cell + 5, 1)
    burn(scene, 60, cell, probe)
    packs = run_engine(scene.frames()[:50], RULES)
    book = packs["p"].alerts
    (first,) = [alert for alert in book.firing.values() if alert.severity == "critical"]
    book.acknowledge(first.id, "workshop", START_S)
    book.take_events()
    run_engine(scene.frames()[50:70], RULES, packs=packs)
    (sent,) = book.take_events()
    assert (sent.type, sent.data.type) == ("alert.firing", "thermal_event")
    assert (sent.data.id != first.id, sent.data.cells) == (True, [cell + 1])


def test_a_second_cell_past_its_limit_much_later_is_a_second_alert():
    scene = Scene.of(6, before=20, after=60, interval_s=30, rest_v=4.15)
    scene.cells_v[20:, 1] = scene.cells_v[22:, 2] = scene.cells_v[60:, 7] = 4.4
    assert [alert.cells for alert in alerts_of(scene.frames())] == [[2, 3], [8]]


def test_an_alert_never_quotes_a_value_within_its_limit():
    scene = Scene.of(7, before=20, after=20, interval_s=10, rest_v=4.15)
    scene.cells_v[20:25, 1], scene.cells_v[25:, 1:3] = 4.3, 4.245
    scene.temps_c[:] = np.r_[np.linspace(50, 63, 25), [58] * 15][:, None]
    alerts = {alert.type: alert for alert in alerts_of(scene.frames())}
    voltage, heat = alerts["cell_overvoltage"], alerts["over_temperature"]
    assert (voltage.cells, voltage.evidence["voltage_v"]) == ([2], 4.3)
    assert heat.evidence["temperature_c"] > heat.evidence["limit_c"]
