import msgpack
import pytest

from packwatch.store.format import VERSION
from packwatch.store.keys import Keys
from tests.store.released_state import FOLDER, load
from tests.support.servers import RedisServer, wait_until
from tests.support.workers import Inbox, Worker

RELEASED = sorted(FOLDER.glob("*.msgpack.gz"))


@pytest.mark.parametrize("path", RELEASED, ids=lambda path: path.name)
def test_released_state_opens_whole_and_goes_on(path, tmp_path):
    released, profile = load(path), tmp_path / "profile.toml"
    profile.write_text(released["profile"])
    with RedisServer(tmp_path / "redis") as redis, Inbox() as inbox:
        for command in released["commands"]:
            redis.client.execute_command(*command)
        tables = {"redis": {"url": redis.url}, "profiles": {"default": str(profile)}}
        with Worker(tmp_path / "worker", receivers=inbox.receivers, **tables) as worker:
            listed = worker.http.get("/v1/packs").json()["packs"]
            assert {pack["pack_id"] for pack in listed} == released["reports"].keys()
            for pack_id, then in released["reports"].items():
                assert_same_pack(worker.report(pack_id), then)

            waiting = {a["id"] for then in released["reports"].values() for a in then["alerts"]}
            assert waiting
            wait_until(lambda: waiting <= {e["data"]["id"] for e in inbox.events()}, "the alerts")

            # An earlier release must refuse the pack before any frame waits in a form of this one.
            first, *others = released["later"]
            worker.post([first])
            state = redis.client.get(Keys().state(first["pack_id"]))
            assert state[:2] == msgpack.packb([VERSION, None])[:2]

            assert worker.post(others)["rejected"] == []
            for pack_id, then in released["reports"].items():
                added = sum(fields["pack_id"] == pack_id for fields in released["later"])
                now = worker.report(pack_id)
                assert now["frames"]["accepted"] == then["frames"]["accepted"] + added
                assert gist(now["alerts"]) == gist(then["alerts"])
            assert "Traceback" not in worker.log


def assert_same_pack(now, then):
    """Facts must be equal. Estimates may move a little, as the methods get better."""
    for key in ("cell_count", "frames", "last_timestamp"):
        assert now[key] == then[key]
    assert gist(now["alerts"]) == gist(then["alerts"])
    assert now["soh"]["value"] == pytest.approx(then["soh"]["value"], abs=0.01)
    assert now["consistency"]["cell_count"] == then["consistency"]["cell_count"]
    for ours, theirs in zip(now["cells"], then["cells"], strict=True):
        assert ours["capacity_ah"]["value"] == pytest.approx(theirs["capacity_ah"]["value"], 0.01)


def gist(alerts):
    return [(a["id"], a["type"], a["cells"], a["status"], a["started_at"]) for a in alerts]
