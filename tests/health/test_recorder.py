import pytest

from packwatch.health.engine import settle
from packwatch.health.rules import Rules
from packwatch.health.watch.recorder import AROUND_S, MOST_CLIPS
from tests.support.frames import START_S, frame, run_engine
from tests.support.incidents import as_extremes


def kept(frames, cuts=()):
    pack = run_engine(frames, cuts=cuts)["p"]
    settle(pack, Rules())
    return pack.alerts.all(), pack.recorder.frames("p")


def spike(onset_s, step_s, length_s=3000):
    seconds = range(0, length_s, step_s)
    return [frame(s, {2: 4.45} if onset_s <= s < onset_s + 60 else None) for s in seconds]


@pytest.mark.parametrize("onset_s", [900, 1770, 1800])  # a window closes at 1800
def test_minutes_on_either_side_are_kept_as_they_were_sent(onset_s):
    frames = spike(onset_s, 10)
    (alert,), clips = kept(frames)
    assert clips == kept(frames, cuts=range(7, len(frames), 7))[1]
    sent = {fields["timestamp"]: fields["cell_voltages_v"] for fields in frames}
    got = {f.timestamp.timestamp(): f.cell_voltages_v for f in clips[alert.id]}
    assert got.items() <= sent.items()
    assert list(got) == sorted(got)
    assert len(got) == 2 * AROUND_S / 10 + 1
    assert min(got) + AROUND_S == pytest.approx(START_S + onset_s, abs=30)


def test_a_fast_feed_is_thinned_except_at_the_moment():
    (alert,), clips = kept(spike(400, 1, 800))
    seconds = [f.timestamp.timestamp() - START_S for f in clips[alert.id]]
    assert len(seconds) <= 81
    assert set(range(397, 408)) <= set(seconds)
    assert seconds[0] < 120 < 680 < seconds[-1]


def test_only_the_latest_alerts_keep_their_frames():
    frames = [frame(s, {2: 4.45} if s % 2400 < 90 else None) for s in range(0, 2400 * 8, 30)]
    alerts, clips = kept(frames)
    assert len(alerts) > MOST_CLIPS
    assert set(clips) == {alert.id for alert in alerts[-MOST_CLIPS:]}


def test_a_pack_of_extremes_keeps_its_extremes():
    (alert,), clips = kept([as_extremes(fields) for fields in spike(100, 10, 200)])
    assert max(f.cell_voltage_max_v for f in clips[alert.id]) == 4.45
    assert not any(f.cell_voltages_v for f in clips[alert.id])
