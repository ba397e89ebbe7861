import asyncio
import gzip
import json

from packwatch.health import engine
from packwatch.telemetry.limits import MAX_REQUEST_BYTES, MAX_REQUEST_RECORDS
from tests.support.frames import frame

INGEST = "/v1/telemetry"


def lines(frames):
    return "\n".join(map(json.dumps, frames)).encode()


async def counts(http, pack_id="p"):
    return (await http.get(f"/v1/packs/{pack_id}")).raise_for_status().json()["frames"]


async def test_each_form_of_body(serve):
    async with serve() as (_, http):
        replies = [
            await http.post(INGEST, content=lines([frame(0), frame(10)]) + b"\r\n\r\n"),
            await http.post(INGEST, json=[frame(20), frame(30)]),
            await http.post(INGEST, content=json.dumps(frame(40), indent=2)),
            await http.post(
                INGEST,
                content=gzip.compress(b"\xef\xbb\xbf" + lines([frame(50), frame(0)])),
                headers={"content-encoding": "gzip"},
            ),
        ]
        assert [reply.json()["accepted"] for reply in replies] == [2, 2, 1, 2]
        assert await counts(http) == {"accepted": 6, "rejected": 0, "duplicate": 1}


async def test_bad_records_are_listed_and_stop_nothing(serve):
    unset = frame(0) | {"timestamp": 12}
    body = b"\n".join([lines([frame(0)]), b"{broken", lines([unset, 7, frame(10)])])
    async with serve() as (_, http):
        reply = (await http.post(INGEST, content=body)).json()
        assert reply["accepted"] == 2
        assert [entry["index"] for entry in reply["rejected"]] == [1, 2, 3]
        assert reply["rejected"][0]["record"] == "{broken"
        assert "clock was not set" in reply["rejected"][1]["reason"]
        assert await counts(http) == {"accepted": 2, "rejected": 1, "duplicate": 0}


async def test_an_unreadable_record_counts_against_the_pack_that_it_names(serve):
    body = b"[cut\n" + lines([frame(0), frame(10) | {"timestamp": "soon"}, {"pack_id": "other"}])
    async with serve() as (_, http):
        assert (await http.post(INGEST, content=body)).json()["accepted"] == 1
        assert await counts(http) == {"accepted": 1, "rejected": 1, "duplicate": 0}
        assert (await http.get("/v1/packs/other")).status_code == 404


async def test_bodies_that_are_refused_whole(serve):
    bomb = gzip.compress(b" " * (MAX_REQUEST_BYTES + 1), 1)
    refusals = [
        (b"", "identity", 400, "empty"),
        (b'[{"pack_id": ]', "identity", 400, "not valid JSON"),
        (json.dumps([frame(0), frame(10)])[:-1], "identity", 400, "not valid JSON"),
        (json.dumps([frame(0), frame(10)], indent=2)[:-30], "identity", 400, "not valid JSON"),
        (b"plain", "gzip", 400, "gzip"),
        (b"plain", "br", 415, "gzip"),
        (bomb, "gzip", 413, "bytes"),
        (b"{}\n" * (MAX_REQUEST_RECORDS + 1), "identity", 413, "records"),
        (gzip.compress(b"[" + b"0," * 2_000_000 + b"0]"), "gzip", 413, "records"),
        (gzip.compress(b"[[" + b"[]," * 3_000_000 + b"0]]"), "gzip", 413, "lists and objects"),
        (gzip.compress(b"[[" + b"0," * 20_000_000 + b"0]]", 1), "gzip", 413, "values"),
    ]
    async with serve() as (_, http):
        for body, encoding, status, reason in refusals:
            reply = await http.post(INGEST, content=body, headers={"content-encoding": encoding})
            assert (reply.status_code, reason in reply.text) == (status, True)


async def test_a_flood_of_bad_lines_is_counted_and_the_first_are_listed(serve):
    bad = b'x\n{"pack_id": "q", "timestamp": "soon"}\n' * 50_000
    async with serve() as (service, http):
        reply = (await http.post(INGEST, content=bad + lines([frame(0)]))).json()
        assert (reply["accepted"], reply["rejected_count"]) == (1, 100_000)
        assert [entry["index"] for entry in reply["rejected"]] == list(range(1000))
        assert (await counts(http))["accepted"] == 1
        sample = service.meters.registry.get_sample_value
        assert sample("packwatch_records_rejected_total", {"source": "http"}) == 100_000


async def test_senders_at_once_each_hear_of_their_own_records(serve):
    def body(number):
        return lines(frame(10 * n, pack_id=f"p{number}") if n != number else {} for n in range(20))

    async with serve(engine={"batch_records": 50}) as (_, http):
        replies = await asyncio.gather(*(http.post(INGEST, content=body(n)) for n in range(12)))
        for number, reply in enumerate(replies):
            assert [entry["index"] for entry in reply.json()["rejected"]] == [number]
            assert (await counts(http, f"p{number}"))["accepted"] == 19


async def test_packs_beyond_the_limit_are_refused(serve):
    async with serve(engine={"max_packs": 2}) as (_, http):
        first = await http.post(INGEST, json=[frame(0, pack_id=name) for name in "abc"])
        (refused,) = first.json()["rejected"]
        assert (refused["index"], "engine.max_packs" in refused["reason"]) == (2, True)
        assert (await http.post(INGEST, json=[frame(10, pack_id="a")])).json()["accepted"] == 1
        assert (await http.get("/v1/packs/c")).status_code == 404


async def test_an_exception_in_one_pack_is_counted_logged_and_contained(serve, monkeypatch, caplog):
    remember = engine.remember

    def fails_for_high_currents(history, readings, *more):
        if readings.current_a[0] > 50:
            raise ZeroDivisionError
        return remember(history, readings, *more)

    monkeypatch.setattr(engine, "remember", fails_for_high_currents)
    frames = [
        frame(10 * n, pack_id=name, current=current)
        for n in range(200)
        for name, current in (("bad", 99), ("good", 9))
    ]
    frames += [frame(10 * n, {2: 4.45}, pack_id="bad") for n in range(200, 203)]
    async with serve() as (service, http):
        assert (await http.post(INGEST, json=frames)).json()["rejected"] == []
        assert service.meters.registry.get_sample_value("packwatch_pack_errors_total") == 1
        bad, good = [(await http.get(f"/v1/packs/{name}")).json() for name in ("bad", "good")]
    assert "analysis of pack 'bad' failed" in caplog.text
    assert any("internal error" in note for note in bad["notes"])
    assert [alert["type"] for alert in bad["alerts"]] == ["cell_overvoltage"]
    assert good["cells"][0]["gra_score"] is not None


async def test_a_pack_whose_state_is_unreadable_is_left_alone(serve):
    async with serve() as (service, http):
        await http.post(INGEST, json=[frame(0)])
        key = service.store.keys.state("p")
        await service.store.redis.set(key, b"\x92\x63\x80")  # format 99
        reply = (await http.post(INGEST, json=[frame(9000), frame(0, pack_id="q")])).json()
        assert reply["accepted"] == 1
        assert "UnknownFormat" in reply["rejected"][0]["reason"]
        assert await service.store.redis.get(key) == b"\x92\x63\x80"


async def test_profiles_go_by_frame_then_pattern_then_default(serve, tmp_path):
    for name in ("default", "bus", "van"):
        (tmp_path / name).write_text('chemistry = "nmc"')
    profiles = {name: tmp_path / name for name in ("default", "bus", "van")}
    async with serve(profiles=profiles, assign_profiles={"bus-*": "bus"}) as (_, http):
        asked = {"bus-1": None, "bus-2": "van", "car": None}
        await http.post(INGEST, json=[frame(0, pack_id=i, profile=p) for i, p in asked.items()])
        got = [(await http.get(f"/v1/packs/{name}")).json()["profile"] for name in asked]
    assert got == ["bus", "van", "default"]


async def test_an_erased_pack_leaves_nothing_in_redis(serve):
    async with serve() as (service, http):
        frames = [frame(10 * n, {2: 4.45}, pack_id="private") for n in range(200)]
        await http.post(INGEST, json=frames)
        await http.post(INGEST, json=[frame(2000, {2: 4.45}, pack_id="private")])
        export = (await http.get("/v1/exports/private")).json()
        assert export["report"]["frames"]["accepted"] == 201
        assert export["stored"]["window"]
        assert (await http.delete("/v1/packs/private")).status_code == 204

        redis, traces = service.store.redis, []
        async with asyncio.timeout(30):
            while traces == [] or traces[-1]:  # until the outbox has emptied
                await asyncio.sleep(0.2)
                keys = await redis.keys(f"{service.store.keys.prefix}:*")
                traces.append([key for key in keys if await holds(redis, key, b"private")])
        assert (await http.get("/v1/packs")).json()["packs"] == []


async def holds(redis, key, text):
    whole = {
        b"hash": ("HGETALL", key),
        b"zset": ("ZRANGE", key, 0, -1),
        b"stream": ("XRANGE", key, "-", "+"),
        b"list": ("LRANGE", key, 0, -1),
    }
    content = await redis.execute_command(*whole.get(await redis.type(key), ("GET", key)))
    return text in key + repr(content).encode()
