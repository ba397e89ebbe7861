"""How quickly `/metrics` and the lists answer for a large fleet, and how long they hold the loop.

Run as `python -m tests.benchmarks.fleet_view [PACKS]`. Every pack has every figure and a refit,
and one in ten has alerts. Before each request as many packs change as would between two scrapes,
and the last snapshot has expired, so that each request pays for a refresh of its own.
"""

import asyncio
import random
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import httpx
import uvloop

from packwatch.config import Settings
from packwatch.health.memory.window import WINDOW_S
from packwatch.meters import Meters
from packwatch.store.connection import open_store
from packwatch.store.fleet import MAX_AGE_S
from packwatch.store.keys import SHARDS
from packwatch.store.settings import RedisSettings
from packwatch.stream.readiness import Readiness
from packwatch.web.app import create_app
from tests.store.stored_fleet import alert, all_figures, full_outlook, queue_pack
from tests.support.servers import RedisServer

ROUNDS = 7
SCRAPE_S = 15
REFITS_PER_WINDOW = WINDOW_S / Settings().engine.refit_interval_s
PATHS = ("/metrics", "/", "/v1/packs", "/v1/packs?q=777", "/v1/packs?offset={last}", "/v1/alerts")


async def write(store, numbers, rng, refitted=1.0):
    pipeline = store.redis.pipeline(transaction=False)
    for count, number in enumerate(numbers, start=1):
        name = f"bus-{number:06}"
        past = [alert(name, day=day, status="resolved") for day in (1, 2)]
        alerts = [*past, alert(name, day=3)] if number % 10 == 0 else []
        figures = all_figures(soh=rng.uniform(0.75, 1))
        outlook = full_outlook(rng.random(), samples=128) if rng.random() < refitted else None
        queue_pack(pipeline, store.keys, name, alerts, outlook, sob=1e-6, fleet="north", **figures)
        if count % 500 == 0:
            await pipeline.execute()
    await pipeline.execute()


async def measure(store, work):
    """Seconds of wall time, of our CPU and of Redis's, and the loop's longest turn in CPU."""

    async def redis_cpu_s():
        info = await store.redis.info("cpu")
        return info["used_cpu_sys"] + info["used_cpu_user"]

    longest_s = 0.0

    async def watch():
        nonlocal longest_s
        while True:
            before_s = time.thread_time()
            await asyncio.sleep(0.001)
            longest_s = max(longest_s, time.thread_time() - before_s)

    redis_s = await redis_cpu_s()
    watcher = asyncio.create_task(watch())
    await asyncio.sleep(0)
    wall_s, cpu_s = time.perf_counter(), time.process_time()
    await work
    wall_s, cpu_s = time.perf_counter() - wall_s, time.process_time() - cpu_s
    await asyncio.sleep(0.002)
    watcher.cancel()
    return wall_s, cpu_s, await redis_cpu_s() - redis_s, longest_s


async def read_pulses(store):
    """The floor: what any view has to read in order to be fresh."""
    for shard in range(SHARDS):
        await store.redis.hgetall(store.keys.pulses(shard))


async def main(packs, url, folder):
    rng = random.Random(1)
    async with open_store(RedisSettings(url=url), folder) as store:
        await write(store, range(packs), rng)
        meters = Meters()
        app = create_app(Settings(), store, None, meters, Readiness(meters))
        client = httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url="http://localhost")

        async def get(path):
            (await client.get(path.format(last=max(packs - 500, 0)))).raise_for_status()

        results = {"first load, at start-up": [await measure(store, get("/v1/packs"))]}
        floor = [await measure(store, read_pulses(store)) for _ in range(ROUNDS)]
        results["floor: read every pulse"] = floor
        for path in PATHS:
            results[f"`{path}`"] = runs = []
            for _ in range(ROUNDS):
                changed = rng.sample(range(packs), int(packs * SCRAPE_S / WINDOW_S))
                await write(store, changed, rng, REFITS_PER_WINDOW)
                await asyncio.sleep(MAX_AGE_S)
                runs.append(await measure(store, get(path)))

    floor_s = median(cpu_s for _, cpu_s, _, _ in floor)
    print(f"{packs:,} packs; medians of {ROUNDS} requests, and the worst turn of the loop.\n")
    print("| request | wall, ms | CPU, ms | times the floor | Redis CPU, ms | longest turn, ms |")
    print("|---|--:|--:|--:|--:|--:|")
    for name, runs in results.items():
        *costs, turns = zip(*runs, strict=True)
        wall_s, cpu_s, redis_s = map(median, costs)
        print(
            f"| {name} | {1000 * wall_s:.0f} | {1000 * cpu_s:.0f} | {cpu_s / floor_s:.1f} "
            f"| {1000 * redis_s:.0f} | {1000 * max(turns):.0f} |"
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, RedisServer(Path(folder)) as server:
        uvloop.run(main(int(sys.argv[1]) if sys.argv[1:] else 100_000, server.url, Path(folder)))
