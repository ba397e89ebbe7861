"""Short streams with a known answer: real events, harmless quirks, and faults of the feed.

A `Scene` is a seeded pack of any size and interval that drives and then rests. An event or a quirk
changes its arrays from the frame `onset` on; a feed fault changes the list of frames.
"""

from dataclasses import dataclass

import numpy as np

from packwatch.health.engine import settle
from packwatch.health.rules import Rules
from packwatch.telemetry.profile import Profile
from tests.support.frames import START_S, run_engine

PROFILE = Profile(chemistry="nmc", rated_capacity_ah=100, current_max_a=300)
RULES = Rules(profiles={"default": PROFILE})
OHM = 0.001


@dataclass
class Scene:
    rng: np.random.Generator
    time_s: np.ndarray
    current_a: np.ndarray
    cells_v: np.ndarray
    temps_c: np.ndarray
    onset: int
    cell: int  # the indices of the channels that something happens to
    probe: int

    @classmethod
    def of(cls, seed, *, before=60, after=14, interval_s=None, rest_v=None, driving=False):
        rng = np.random.default_rng(seed)
        cells, probes = rng.choice([12, 24, 48, 96]), rng.choice([2, 4, 8, 24])
        frames = before + after
        current_a = rng.uniform(-25, 90, frames).round(1)
        current_a[before - 12 :] *= driving
        cells_v = (rest_v or rng.uniform(3.6, 4.0)) + rng.normal(0, 0.003, cells)
        cells_v = cells_v - np.outer(current_a, OHM * rng.normal(1, 0.03, cells))
        cells_v += rng.normal(0, 0.001, cells_v.shape)
        temps_c = rng.uniform(21, 32) + rng.normal(0, 0.3, (frames, probes))
        time_s = START_S + (interval_s or rng.choice([1, 5, 10, 30])) * np.arange(frames)
        cell, probe = int(rng.integers(cells // 2)), int(rng.integers(probes))
        return cls(rng, time_s, current_a, cells_v, temps_c, before, cell, probe)

    @property
    def steps(self):
        """1, 2, 3... for the frames from the onset."""
        return np.arange(1, len(self.time_s) - self.onset + 1)

    @property
    def board(self):
        return slice(self.cell, self.cell + 6)

    def sleep(self):
        self.time_s[self.onset :] += self.rng.uniform(1, 20) * 3600 // 1

    def load(self, rows, current_a, ohm=OHM):
        self.cells_v[rows] += OHM * self.current_a[rows, None] - ohm * np.reshape(
            current_a, (-1, 1)
        )
        self.current_a[rows] = current_a

    def frames(self, pack_id="p"):
        def plain(values, digits):
            return [None if value != value else value for value in values.round(digits).tolist()]

        columns = self.time_s.tolist(), plain(self.current_a, 1), self.cells_v, self.temps_c
        return [
            {
                "pack_id": pack_id,
                "timestamp": time_s,
                "current_a": current_a,
                "cell_voltages_v": plain(cells_v, 3),
                "temperatures_c": plain(temps_c, 1),
            }
            for time_s, current_a, cells_v, temps_c in zip(*columns, strict=True)
        ]


def pack_after(frames, rules=RULES, cuts=()):
    (pack,) = run_engine(frames, rules, cuts=cuts).values()
    settle(pack, rules)
    assert pack.progress.errors == []
    return pack


def alerts_of(frames, rules=RULES):
    """The warnings and critical alerts."""
    return [a for a in pack_after(frames, rules).alerts.all() if a.severity != "info"]


def as_extremes(fields):
    read_v = [v for v in fields["cell_voltages_v"] if v is not None]
    return {key: value for key, value in fields.items() if key != "cell_voltages_v"} | {
        "cell_voltage_max_v": max(read_v, default=None),
        "cell_voltage_min_v": min(read_v, default=None),
        "pack_voltage_v": sum(read_v),
    }


# Real events. Each must raise a critical alert.


def runaway(s):
    s.temps_c[s.onset :, s.probe] += s.rng.uniform(10, 50) + s.rng.uniform(8, 18) * s.steps
    s.cells_v[s.onset :, s.cell] -= s.rng.uniform(0, 0.08) * s.steps


def leap_off_the_scale(s):
    s.temps_c[s.onset :, s.probe] += np.where(s.steps > 1, 160 + 43 * s.steps, 17)


def dead_short(s):
    s.cells_v[s.onset :, s.cell] = 0
    s.temps_c[s.onset :, s.probe] += s.rng.uniform(1.4, 3) * s.steps


def collapse(s):
    s.cells_v[s.onset :, s.cell] -= s.rng.uniform(0.9, 2.5)
    s.cells_v[s.onset :, s.cell + 2] += s.rng.uniform(0.4, 0.9)


def lone_collapse_at_rest(s):
    s.cells_v[s.onset :, s.cell] -= 0.6 + 0.03 * s.steps


def probe_saturates_and_a_cell_slips(s):
    s.temps_c[s.onset :, s.probe] = 125
    s.cells_v[s.onset :, s.cell] -= 0.06 * s.steps


def overcharge(s):
    s.load(slice(s.onset, None), -30)
    s.cells_v[s.onset :, s.cell] = 4.36 + 0.004 * s.steps


def whole_pack_overheats(s):
    s.temps_c[s.onset :] += 38 + 2.5 * s.steps[:, None]


EVENTS = (
    runaway,
    leap_off_the_scale,
    dead_short,
    collapse,
    lone_collapse_at_rest,
    probe_saturates_and_a_cell_slips,
    overcharge,
    whole_pack_overheats,
)

# Quirks of sound packs. None may raise a critical alert.


def nothing(s):
    pass


def placeholders_on_waking(s):
    s.sleep()
    rows = slice(s.onset, s.onset + s.rng.integers(2, 5))
    if s.rng.random() < 0.7:
        s.cells_v[rows, s.rng.choice([slice(None), s.board])] = s.rng.choice([0, 1, 2, 4.6, 5])
    if s.rng.random() < 0.7:
        s.temps_c[rows, s.rng.choice([slice(None), s.probe])] = s.rng.choice([-40, 85, 87, 127])


def ramps_on_waking(s):
    s.sleep()
    left = s.rng.uniform(0.4, 0.7) ** s.steps[:, None]
    s.cells_v[s.onset :] *= 1 - left
    s.temps_c[s.onset :] += 100 * left


def boards_power_down(s):
    cells = s.rng.choice([slice(None), s.board])
    s.cells_v[s.onset :, cells] *= s.rng.uniform(0.5, 0.93) ** s.steps[:, None]


def probe_sticks(s):
    s.temps_c[s.onset :, s.probe] = s.rng.choice([70, 85, 100, 127, 150, 205, 215])


def heater(s):
    s.temps_c -= s.rng.uniform(25, 40)
    s.temps_c[s.onset :, s.probe] += np.minimum(s.rng.uniform(2, 6) * s.steps, 30)


def cold_sag(s):
    s.temps_c -= 45
    s.load(slice(s.onset, s.onset + 4), 220, (s.cells_v[s.onset, 0] - 2.3) / 220)


def weak_cell_beside_a_warm_probe(s):
    s.temps_c[:, s.probe] += s.rng.uniform(11, 16)
    s.load(slice(s.onset, s.onset + 6), 280)
    s.cells_v[:, s.cell] -= 0.002 * s.current_a


def voltages_wrap(s):
    s.load(slice(s.onset, None), -30)
    s.cells_v += 4.088 - np.median(s.cells_v[s.onset])
    s.cells_v[s.onset :] += s.rng.uniform(0.001, 0.01) * s.steps[:, None]
    s.cells_v[:] = s.cells_v.round(3) % 4.096


def frost_loses_its_sign(s):
    s.temps_c += np.linspace(3, -2, len(s.time_s))[:, None] - s.temps_c.mean()
    whole_c = s.temps_c.round()
    s.temps_c[:] = np.where(whole_c < 0, s.rng.choice([100, 128]) - whole_c, whole_c)


def balancer_noise(s):
    s.load(slice(None), -5)
    s.cells_v += 4.175 - np.median(s.cells_v)
    s.cells_v += s.rng.normal(0, 0.15, s.cells_v.shape) * (s.rng.random(s.cells_v.shape) < 0.1)


def lone_spikes(s):
    for step in range(4):
        s.cells_v[s.onset + step, s.cell + step] = s.rng.choice([0, 1.2, 4.6, 5.0])
    s.temps_c[s.onset + 6, s.probe] = 140


def open_sense_wire(s):
    s.cells_v[s.onset :, s.cell : s.cell + 2] += np.array([1, -1]) * s.rng.uniform(0.6, 1.2)


QUIRKS = (
    nothing,
    placeholders_on_waking,
    ramps_on_waking,
    boards_power_down,
    probe_sticks,
    heater,
    cold_sag,
    weak_cell_beside_a_warm_probe,
    voltages_wrap,
    frost_loses_its_sign,
    balancer_noise,
    lone_spikes,
    open_sense_wire,
)

# Faults of the feed, which take the frames before and after the onset, and return both.


def loss(rng, before, after):
    return [[f for f in some if rng.random() > 0.25] for some in (before, after)]


def repeats(rng, before, after):
    pool = before[-20:] + after
    again = [
        [f, f, pool[rng.integers(len(pool) - len(after) + n + 1)]] for n, f in enumerate(after)
    ]
    return before, [f for some in again for f in some[: rng.integers(1, 4)]]


def reordering(rng, before, after):
    return [
        [some[i] for i in np.argsort(np.arange(len(some)) + rng.normal(0, 1, len(some)))]
        for some in (before, after)
    ]


def backlog(rng, before, after):
    end, each = 2 * len(before) // 3, rng.integers(1, 5)
    stored = before[3:end]
    mixed = [f for n, now in enumerate(after) for f in (now, *stored[n * each : (n + 1) * each])]
    return before[:3] + before[end:], mixed + stored[len(after) * each :]


def clock_jump(rng, before, after):
    jump_s = rng.choice([-45, -300, -3600, -86_400 * 400, 3600, 8 * 3600, 1000 - START_S])
    first = rng.integers(3)
    moved = [f | {"timestamp": f["timestamp"] + float(jump_s)} for f in after[first:]]
    return before, after[:first] + moved


def split_frames(rng, before, after):
    def halves(fields):
        if "cell_voltages_v" not in fields or not fields.get("temperatures_c"):
            return [fields]
        temps = {key: fields[key] for key in ("pack_id", "timestamp", "temperatures_c")}
        return [fields | {"temperatures_c": None}, temps][:: rng.choice([1, -1])]

    return [[half for f in some for half in halves(f)] for some in (before, after)]


def short_frames(rng, before, after):
    def cut(fields):
        cells = fields.get("cell_voltages_v")
        if not cells or rng.random() < 0.5:
            return fields
        return fields | {"cell_voltages_v": cells[: len(cells) - rng.integers(1, 4)]}

    return before, list(map(cut, after))


def second_vehicle(rng, before, after):
    def other(fields):
        cells = [round(3.45 + 0.004 * (n % 5), 3) for n in range(len(model["cell_voltages_v"]))]
        temps = [14.0] * len(model.get("temperatures_c") or [0])
        readings = {"cell_voltages_v": cells, "temperatures_c": temps, "current_a": 0.0}
        return fields | readings | {"timestamp": fields["timestamp"] + 0.4}

    model = next(f for f in before if "cell_voltages_v" in f)
    return [[g for f in some for g in (f, other(f))] for some in (before, after)]


FEED_FAULTS = (
    loss,
    second_vehicle,
    clock_jump,
    split_frames,
    short_frames,
    backlog,
    reordering,
    repeats,
)


def troubled_feed(happening, seed):
    """The frames of an event or a quirk under up to three random faults, and their names."""
    scene = Scene.of(seed)
    happening(scene)
    frames, rng = scene.frames(), scene.rng
    before, after = frames[: scene.onset], frames[scene.onset :]
    faults = [FEED_FAULTS[i] for i in np.sort(rng.choice(len(FEED_FAULTS), rng.integers(4), False))]
    for fault in faults:
        before, after = fault(rng, before, after)
    return before + after, [fault.__name__ for fault in faults]


def garbage(seed, count=250):
    """Frames of every shape, time and value, each of which tends to stay as it is for a while."""
    rng, frames, time_s = np.random.default_rng(seed), [], START_S
    volts = [None, 0, 0.02, 1.2, 2.4, 3.0, 3.7, 3.7, 3.7, 4.09, 4.4, 5.0, 5.7, 65535]
    degrees = [None, -40, -5, 0, 25, 25, 25, 40, 66, 85, 101, 215, 300]
    cells, probes, current_a = [3.7] * rng.choice([1, 2, 3, 8]), [25] * 3, 0

    def changed(values, pool):
        values = list(values) if rng.random() < 0.97 else [pool[6]] * rng.choice([0, 1, 2, 8, 12])
        if values and rng.random() < 0.25:
            first, value = rng.integers(len(values)), pool[rng.integers(len(pool))]
            for index in range(first, min(first + rng.choice([1, 1, 5, 12]), len(values))):
                values[index] = value
        return values

    for number in range(count):
        if number:
            cells, probes = changed(cells, volts), changed(probes, degrees)
        time_s += rng.choice([10] * 20 + [0, 1, 70, -30, -900, 4000, 300_000]).item()
        if rng.random() < 0.3:
            current_a = [None, 0, 40, -60, 400, -3000, 6500, 600][rng.integers(8)]
        fields = {"pack_id": "p", "current_a": current_a, "temperatures_c": probes or None}
        fields |= {"timestamp": time_s % 1e6 if rng.random() < 0.03 else time_s}
        fields["cell_voltages_v"] = [v and v + rng.integers(3) / 1000 for v in cells]
        frames.append(fields if cells and rng.random() < 0.9 else as_extremes(fields))
    return frames
