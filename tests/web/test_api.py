import asyncio
import csv
import io
import re
import uuid
from urllib.parse import unquote

import pytest
from redis.asyncio import Redis
from redis.crc import key_slot

from packwatch.store.keys import Keys, shard_of
from packwatch.stream.writeback import pack_path
from packwatch.web.app import openapi_schema
from tests.store.stored_fleet import alert, full_outlook, put_pack
from tests.support.needs import ROOT
from tests.support.servers import RedisServer
from tests.web.reports import HOSTILE_NAMES


async def test_an_empty_fleet_has_empty_lists(view_of):
    client = view_of()
    paging = {"total": 0, "next_offset": None}
    assert (await client.get("/v1/packs")).json() == {"packs": [], **paging}
    assert (await client.get("/v1/alerts")).json() == {"alerts": [], **paging}


async def test_the_fleet_is_searched_and_paged_worst_first(store, view_of):
    await put_pack(store, "bus-1", soh=0.95)
    await put_pack(store, "bus-2", alerts=[alert("bus-2")], outlook=full_outlook(eue=0.75), sob=0.5)
    await put_pack(store, "van-3", soh=0.85)
    client = view_of()

    first = (await client.get("/v1/packs?q=BUS&limit=1")).json()
    last = (await client.get(f"/v1/packs?q=BUS&limit=1&offset={first['next_offset']}")).json()

    expected = {"pack_id": "bus-2", "attention": "warning", "eue": 0.75, "sob": 0.5, "soh": None}
    assert first["packs"][0].items() >= expected.items()
    assert first["packs"][0]["last_timestamp"] == "2027-01-15T08:00:00Z"
    assert ([p["pack_id"] for p in last["packs"]], last["next_offset"]) == (["bus-1"], None)
    assert (await client.get(f"/v1/packs?offset={10**30}")).json()["total"] == 3


async def test_the_fleet_is_sorted_by_any_figure_worst_first_and_unknown_last(store, view_of):
    for name, soh, gra, sob, eue, days in (
        ("a", 0.8, 0.2, 1e-6, 0.9, 900),
        ("b", 0.9, 0.7, 2e-6, 0.8, 800),
        ("c", 0.85, 0.1, 3e-6, 0.7, 1000),
    ):
        outlook = full_outlook(eue)
        outlook.reliability.remaining_life_days.value = days
        await put_pack(store, f"bus-{name}", outlook=outlook, soh=soh, gra_max=gra, rest_sob=sob)
    await put_pack(store, "bus-d", alerts=[alert("bus-d")])
    await put_pack(store, "van-e", soh=0.1, gra_max=0.9, rest_sob=1.0)
    client = view_of()

    orders = {"soh": "acbd", "gra": "bacd", "sob": "cbad", "eue": "cbad", "remaining_life": "bacd"}
    for order, expected in (orders | {"attention": "dacb"}).items():
        packs = (await client.get(f"/v1/packs?q=bus&sort={order}&offset=1")).json()["packs"]
        assert "".join(pack["pack_id"][-1] for pack in packs) == expected[1:]
        page = (await client.get(f"/?q=bus&sort={order}")).text
        assert "".join(re.findall(r"<bdi>bus-(.)</bdi>", page)) == expected
    assert "sort" in (await client.get("/v1/packs?sort=colour")).text


@pytest.mark.parametrize(
    ("query", "days"),
    [
        ("", [3, 2, 1]),
        ("status=resolved", [1]),
        ("type=imbalance&type=low_soh", [3, 2]),
        ("severity=info&fleet=north&pack_id=p&acknowledged=false", [2]),
        ("since=2026-03-02T00:00:00", [3, 2]),
        ("since=2026-03-02T00:00:00-01:00", [3]),
        ("offset=1&limit=1", [2]),
    ],
)
async def test_alerts_are_filtered_by_the_query(store, view_of, query, days):
    alerts = [
        alert("p", day=1, status="resolved"),
        alert("p", "imbalance", "info", day=2),
        alert("p", "low_soh", day=3),
    ]
    await put_pack(store, "p", alerts=alerts, fleet="north")
    found = (await view_of().get(f"/v1/alerts?{query}")).json()["alerts"]
    assert [int(each["id"][-1]) for each in found] == days


@pytest.mark.parametrize("path", ["/v1/packs?limit=0", "/v1/alerts?type=x", "/?page=0"])
async def test_a_bad_parameter_is_named(view_of, path):
    reply = await view_of().get(path)
    assert reply.status_code == 422
    assert path.partition("?")[2].partition("=")[0] in reply.json()["detail"]


async def test_any_pack_id_reaches_its_own_report_and_table(serve, overcharge):
    client = await serve()
    for name in HOSTILE_NAMES:
        await overcharge(client, name)

    for name in HOSTILE_NAMES:
        assert (await client.get(pack_path("/v1/packs", name))).json()["pack_id"] == name
        table = await client.get(pack_path("/v1/cells", name))
        rows = list(csv.DictReader(io.StringIO(table.text, newline="")))
        assert [row["pack_id"].removeprefix("'") for row in rows] == [name] * 4
        filename = table.headers["content-disposition"].partition("UTF-8''")[2]
        assert unquote(filename) == f"{name}-cells.csv"
    unencoded = await client.get("/v1/packs/depot/7/cells.csv")
    assert unencoded.json()["pack_id"] == "depot/7/cells.csv"


async def test_an_acknowledged_alert_fires_on_and_says_who_has_it(serve, overcharge):
    client = await serve()
    raised, other = await overcharge(client, "bus-1"), await overcharge(client, "bus-2")

    reply = await client.post(f"/v1/alerts/{raised['id']}/acknowledge", json={"by": "night shift"})

    assert (reply.json()["status"], reply.json()["acknowledged_by"]) == ("firing", "night shift")
    assert (await client.get("/v1/alerts?acknowledged=true")).json()["alerts"] == [reply.json()]
    assert (await client.post(f"/v1/alerts/{other['id']}/acknowledge")).json()["acknowledged_at"]
    assert (await client.post("/v1/alerts/nothing/acknowledge")).status_code == 404


async def test_an_erased_pack_is_gone_from_everywhere(serve, overcharge):
    client = await serve()
    raised = await overcharge(client, "gone/1")
    await overcharge(client, "kept")
    lists = ("/v1/packs", "/v1/alerts", "/metrics", "/")
    assert all([("gone/1" in (await client.get(path)).text) for path in lists])
    assert raised["id"] in (await client.get("/v1/exports/gone/1")).text

    assert (await client.delete("/v1/packs/gone/1")).status_code == 204

    for path in lists:
        text = (await client.get(path)).text
        assert ("gone/1" in text, "kept" in text) == (False, True)
    for route in ("/v1/packs", "/v1/cells", "/v1/exports", "/packs"):
        assert (await client.get(f"{route}/gone/1")).status_code == 404
    assert (await client.delete("/v1/packs/gone/1")).status_code == 404


async def test_any_pack_id_keeps_to_its_shards_slot_and_is_erased_from_redis(
    serve, overcharge, redis_url
):
    keys = Keys(uuid.uuid4().hex)
    client = await serve(redis={"url": redis_url, "prefix": keys.prefix})
    async with Redis.from_url(redis_url) as redis:

        async def held():
            """The shards' keys, but for those that expire, and the outboxes, which stay empty."""
            found = await redis.keys(f"{keys.prefix}:*:{{[0-9]*")
            lasting = [key for key in found if await redis.ttl(key) == -1]
            return [key for key in lasting if not key.endswith(b"}:outbox")]

        for name in HOSTILE_NAMES:
            await overcharge(client, name)
            slot = key_slot(keys.pulses(shard_of(name)).encode())
            assert {key_slot(key) for key in await held()} == {slot}
            export = (await client.get(pack_path("/v1/exports", name))).json()
            assert export["report"]["pack_id"] == name

            assert (await client.delete(pack_path("/v1/packs", name))).status_code == 204
            assert await held() == []


async def test_while_redis_is_away_reads_say_so_and_the_service_is_still_watched(serve, tmp_path):
    async def until_readyz_is(status):
        async with asyncio.timeout(60):
            while (reply := await client.get("/readyz")).status_code != status:
                await asyncio.sleep(0.05)
        return reply.json()

    with RedisServer(tmp_path / "redis") as redis:
        client = await serve(redis={"url": redis.url, "prefix": uuid.uuid4().hex})
        await until_readyz_is(200)
        redis.kill()

        assert "redis" in (await until_readyz_is(503))["problems"]
        for path in ("/v1/packs", "/v1/packs/p", "/v1/alerts", "/", "/packs/p"):
            reply = await client.get(path)
            assert (reply.status_code, reply.headers["retry-after"]) == (503, "5")
            assert "Redis" in reply.json()["detail"]
        assert (await client.get("/healthz")).status_code == 200
        metrics = (await client.get("/metrics")).text
        assert "packwatch_fleet_view_up 0" in metrics
        assert "packwatch_ready 0" in metrics

        redis.start()
        await until_readyz_is(200)
        assert (await client.get("/v1/packs")).status_code == 200


async def test_a_process_without_the_api_role_serves_only_its_own_health(store, view_of):
    await put_pack(store, "bus-1")
    client = view_of(fleet=False)
    metrics = (await client.get("/metrics")).text
    assert ("packwatch_ready" in metrics, "packwatch_fleet" in metrics) == (True, False)
    statuses = [(await client.get(path)).status_code for path in ("/readyz", "/v1/packs", "/")]
    assert statuses == [200, 404, 404]


def test_every_route_is_in_the_manual():
    manual = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    paths = openapi_schema()["paths"]
    routes = [f"`{method.upper()} {path}`" for path in paths for method in paths[path]]
    assert "`GET /v1/packs/{pack_id}`" in routes
    assert [route for route in routes if route not in manual] == []
