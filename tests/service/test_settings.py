"""Limits by profile, ignored channels, and reloading them on SIGHUP."""

import signal
import time
from dataclasses import replace

import pytest
import tomli_w

from packwatch.health.offline import Analysis
from packwatch.health.rules import Rules
from packwatch.health.watch.ignored import Ignored
from packwatch.simulate.pack import as_block
from packwatch.simulate.spec import Fault
from packwatch.telemetry.errors import BadInput
from packwatch.telemetry.profile import Profile
from tests.health.simulated import NMC, live, loud
from tests.support.servers import wait_until
from tests.support.workers import Inbox, Worker

START_S = round(time.time()) - 3600


def frames(pack_id, steps, temps_c=(25, 25, 25), **labels):
    return [
        {"pack_id": pack_id, "timestamp": START_S + 10 * n, "current_a": 20 + n % 7, **labels}
        | {"cell_voltages_v": [3.8 - n % 7 / 1000] * 4, "temperatures_c": list(temps_c)}
        for n in steps
    ]


def test_thresholds_and_ignored_channels_are_each_packs_own():
    readings, _ = live(replace(NMC, faults=(Fault("low_capacity", cell=7, day=0, size=0.15),)), 3)
    lenient = NMC.profile().model_copy(update={"thresholds": {"low_capacity": 0.3}})
    rules = Rules(
        profiles={"default": NMC.profile(), "van": lenient},
        assignments={"van-*": "van"},
        ignore={"bus-2": Ignored(cells=[7]), "*-2": Ignored(probes=[1, 9])},
    )
    analysis = Analysis.under(rules)
    for pack_id in ("bus-1", "van-1", "bus-2"):
        analysis.add(as_block(pack_id, readings))
    bus, van, ignoring = analysis.finish()

    assert ("low_capacity", [7]) in loud(bus)
    assert ("low_capacity", [7]) not in loud(van)
    assert loud(ignoring) == []
    assert [cell.cell for cell in ignoring.cells if cell.capacity_ah is None] == [7]
    assert "The configuration ignores these probes: 1, 9." in ignoring.notes
    assert ignoring.unwatched == ["Some cells are ignored, as configured."]


def test_a_profiles_bad_limit_is_named():
    with pytest.raises(BadInput, match=r"'van', \[safety\]: hot_spot"):
        Rules(profiles={"van": Profile(safety={"hot_spot": 3})})


async def test_a_profiles_tighter_limit_is_not_put_off(serve, tmp_path):
    (van := tmp_path / "van.toml").write_text("[safety]\nvoltage_tolerance_v = 0\n")
    async with serve(profiles={"van": van}) as (_, http):
        for n in range(12):
            both = frames("bus", [n]) + frames("van", [n], profile="van")
            for frame in both:
                frame["cell_voltages_v"] = [4.28, 4.28, 4.28, 4.28 + 0.03 * (n > 6) + n / 10_000]
            await http.post("/v1/telemetry", json=both)
        alerts = (await http.get("/v1/alerts")).json()["alerts"]
    assert [(a["pack_id"], a["type"]) for a in alerts] == [("van", "cell_overvoltage")]


def test_sighup_takes_up_a_good_file_and_survives_a_bad_one(tmp_path, redis_url):
    base = {"redis": {"url": redis_url, "prefix": f"test-{tmp_path.name}"}}
    with Inbox() as inbox, Worker(tmp_path, **base) as worker:

        def reload(outcome, **tables):
            before = worker.log.count(outcome)
            worker.config.write_text(tomli_w.dumps(base | {"http": {"port": worker.port}} | tables))
            worker.process.send_signal(signal.SIGHUP)
            wait_until(lambda: worker.log.count(outcome) > before, outcome)

        def send(steps):
            for frame in frames("bus", steps, temps_c=(45, 45, 52)):
                worker.post([frame])

        send(range(5))
        good = {"safety": {"temperature_max_c": 50}, "receivers": inbox.receivers}
        good["auth"] = {"ingest_tokens": ["s3cret"], "read_tokens": ["s3cret"]}
        reload("were reloaded", **good)
        assert "changes to http apply only after a restart" in worker.log
        assert worker.http.get("/v1/packs").status_code == 401
        worker.http.headers["authorization"] = "Bearer s3cret"
        send(range(5, 9))
        (fired,) = wait_until(inbox.events, "the alert")
        assert fired["data"]["type"] == "over_temperature"

        reload("kept: configuration: safety.temperature_max_c", safety={"temperature_max_c": "x"})
        reload("no token left")
        assert worker.metric("packwatch_config_ok") == 0

        reload("were reloaded", **good, ignore={"bus": {"probes": [3]}})
        send([9])
        assert wait_until(lambda: inbox.events()[1:], "its end")[0]["type"] == "alert.resolved"
        worker.post(frames("bus", range(10, 250), temps_c=(45, 45, 120)))
        assert [alert["status"] for alert in worker.report("bus")["alerts"]] == ["resolved"]
        assert worker.metric("packwatch_config_ok") == 1
