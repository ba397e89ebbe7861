"""A small fleet's records, and what an undisturbed engine makes of them."""

from collections import defaultdict
from dataclasses import replace
from itertools import pairwise, product

import numpy as np

from packwatch.health.rules import Rules
from packwatch.simulate.spec import Fault, PackSpec, Sensors
from tests.support.frames import comparable, final_report, keyed, run_engine, simulated
from tests.support.servers import wait_until
from tests.support.workers import write_profile

BASE = PackSpec(cell_count=12, sensors=Sensors(interval_s=30))
FAULTS = {
    "sound": (),
    "weak": (Fault("low_capacity", 3, 0, 0.2),),
    "resistive": (Fault("high_resistance", 5, 1, 1.2),),
    "wire": (Fault("sensor_fault", 7, 1, 0.08),),
    "hot/{x}": (),
    "spiky": (),
}


class Scenario:
    def __init__(self, folder, copies=1):
        rules = Rules(profiles={"default": BASE.profile()})
        self.profiles = {"default": write_profile(folder / "profile.toml", BASE.profile())}
        rng, frames = np.random.default_rng(7), []
        for seed, (copy, (kind, faults)) in enumerate(product(range(copies), FAULTS.items())):
            pack_id = f"{kind}-{copy}" if copy else kind
            own = simulated(replace(BASE, pack_id=pack_id, seed=seed, faults=faults), 4)
            for first in range(
                100 + 37 * copy, len(own) - 100, 250
            ):  # episodes that fire and resolve
                for fields in own[first : first + 5]:
                    if kind == "spiky":
                        fields["cell_voltages_v"][1] = 4.4
                    elif kind == "hot/{x}":
                        fields["temperatures_c"] = [67] * 4
            # Two frames after a long gap close the last window in event time.
            own += [{**own[-1], "timestamp": own[-1]["timestamp"] + s} for s in (7200, 7230)]
            frames += own + [own[i] for i in rng.choice(len(own), 20, replace=False)]
        self.frames = sorted(frames, key=lambda fields: fields["timestamp"])
        self.records = keyed(self.frames)

        packs = run_engine(self.frames, rules)
        self.events = {
            pack_id: [_gist(event.model_dump(mode="json")) for event in pack.alerts.take_events()]
            for pack_id, pack in packs.items()
        }
        self.reports = {i: comparable(final_report(pack, rules)) for i, pack in packs.items()}
        assert sum(map(len, self.events.values())) >= 20

    def parts(self, count):
        """The records, cut into this many runs."""
        cuts = np.linspace(0, len(self.records), count + 1).astype(int)
        return [self.records[first:last] for first, last in pairwise(cuts)]

    def check_reports(self, worker):
        for pack_id, expected in self.reports.items():
            report = worker.wait_for_frames(pack_id, sum(expected["frames"].values()))
            assert comparable(report) == expected

    def check(self, worker, inbox):
        """The reports are the undisturbed ones, and each event came, in order, under one id.

        Only a critical alert's events may have passed others of their pack.
        """
        self.check_reports(worker)
        total = sum(map(len, self.events.values()))
        wait_until(lambda: len(inbox.events()) >= total, "every alert")
        for pack_id, expected in self.events.items():
            own = [event for event in inbox.events() if event["data"]["pack_id"] == pack_id]
            assert _lanes(map(_gist, own)) == _lanes(expected)
        assert "Traceback" not in worker.log


def _lanes(gists):
    """Each alert's events, the critical ones, and those of alerts that never became critical."""
    gists, lanes = list(gists), defaultdict(list)
    grave = {alert_id for _, _, alert_id, _, severity in gists if severity == "critical"}
    for gist in gists:
        _, _, alert_id, _, severity = gist
        lanes[alert_id].append(gist)
        if severity == "critical" or alert_id not in grave:
            lanes[alert_id in grave].append(gist)
    return lanes


def _gist(event):
    alert = event["data"]
    return event["type"], event["timestamp"], alert["id"], alert["type"], alert["severity"]
