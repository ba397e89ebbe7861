"""Workers with every role, on a topic and a Redis of their own that holds a busy fleet."""

import contextlib
import os
import tempfile
import threading
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from packwatch.store.keys import SHARDS, Keys
from tests.benchmarks.busy_fleet import ASSIGNMENTS, PROFILES
from tests.benchmarks.traffic import Traffic
from tests.support.servers import RedisServer, wait_until
from tests.support.topics import Topics
from tests.support.workers import Inbox, Worker, write_profile

PARTITIONS = 8
LONGEST_S = 900
SCRAPE_S = 15


class Cost(NamedTuple):
    worker_us: float  # of CPU for a frame, over all workers
    redis_us: float
    frames_per_s: float


class Rig(contextlib.ExitStack):
    """Ready once a first backlog has gone through, so that start-up is no part of any cost."""

    def __init__(self, bootstrap, fleet, packs, spare=0, workers=1):
        super().__init__()
        self.packs = packs + spare
        try:
            self.folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
            self.redis = self.enter_context(RedisServer(self.folder / "redis"))
            self.inbox = self.enter_context(Inbox())
            self.topics = Topics(bootstrap, PARTITIONS)
            self.callback(self.topics.delete, self.topics.telemetry)
            self.traffic = Traffic(fleet, packs, self.topics)
            fleet.store(self.redis.url, self.packs)
            self.workers = [self._start(number) for number in range(workers)]
            for worker in self.workers:
                worker.http.get("/metrics", timeout=LONGEST_S).raise_for_status()
            for _ in range(20):
                self.backlog(8000)
                if all(self.each("packwatch_frames_total")):
                    break
        except BaseException:
            self.close()
            raise

    def _start(self, number):
        profiles = {n: write_profile(self.folder / f"{n}.toml", p) for n, p in PROFILES.items()}
        worker = Worker(
            self.folder / f"worker-{number}",
            redis={"url": self.redis.url},
            kafka=self.topics.settings(),
            profiles=profiles,
            assign_profiles=ASSIGNMENTS,
            receivers=self.inbox.receivers,
        )
        self.enter_context(worker)
        self.callback(worker.terminate)
        return worker

    def backlog(self, frames):
        self.traffic.backlog(frames)
        return self.cost(lambda: frames)

    def live(self, rate, seconds):
        return self.cost(lambda: self.traffic.live(rate, seconds))

    def alerts(self, rate, seconds, alerts):
        """Each alert's delay; how many refits ran meanwhile; and the cores that the workers used.

        A delay lasts from handing the deciding frame to Kafka's producer, to the webhook's arrival.
        It is infinite for an alert that did not come.
        """

        def arrived():
            found = {}
            for _, event, at_s in list(self.inbox.messages):
                if event["data"]["type"] == "cell_overvoltage":
                    found.setdefault(event["data"]["pack_id"], at_s)
            return found

        refits = self.each("packwatch_refit_seconds_count").sum()
        cpu_s = self.workers_cpu_s().sum()
        with self._scraping():
            decided_s = self.traffic.alarming(rate, seconds, alerts)
            cores = (self.workers_cpu_s().sum() - cpu_s) / seconds
            self._wait(self._is_stored)
            with contextlib.suppress(TimeoutError):
                wait_until(lambda: arrived().keys() >= decided_s.keys(), "every alert", 20)
        refits = self.each("packwatch_refit_seconds_count").sum() - refits
        # Each alert queued a refit. Those that still wait would count against the next run.
        self.redis.client.delete(*map(Keys().due, range(SHARDS)))
        arrived_s = arrived()
        delays_s = [arrived_s.get(name, np.inf) - at_s for name, at_s in decided_s.items()]
        return np.array(delays_s), refits, cores

    def cost(self, send):
        """Until the frames that `send` counts are stored and their refits are done."""
        before, started_s = self._cpu_s(), time.monotonic()
        with self._scraping():
            frames = send()
            self._wait(self._is_stored)
            stored_s = time.monotonic()
            self._wait(self._is_refitted)
        worker_us, redis_us = 1e6 * (self._cpu_s() - before) / frames
        assert not any(self.each("packwatch_pack_errors_total")), self.workers[0].log
        return Cost(worker_us, redis_us, frames / (stored_s - started_s))

    def each(self, metric):
        return np.array([worker.metric(metric) or 0 for worker in self.workers])

    def workers_cpu_s(self):
        stats = (Path(f"/proc/{worker.process.pid}/stat").read_text() for worker in self.workers)
        ticks = [sum(map(int, stat.rsplit(")")[-1].split()[11:15])) for stat in stats]
        return np.array(ticks) / os.sysconf("SC_CLK_TCK")

    def peak_mib(self):
        status = Path(f"/proc/{self.workers[0].process.pid}/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) / 1024

    def redis_bytes(self):
        return self.redis.client.info("memory")["used_memory"]

    def _cpu_s(self):
        redis = self.redis.client.info("cpu")
        redis_s = redis["used_cpu_user"] + redis["used_cpu_sys"]
        return np.array([self.workers_cpu_s().sum(), redis_s])

    @contextlib.contextmanager
    def _scraping(self):
        """As Prometheus does. The first scrape is halfway, so a short run has its share."""

        def scrape():
            wait_s = SCRAPE_S / 2
            while not done.wait(wait_s):
                self.workers[0].http.get("/metrics").raise_for_status()
                wait_s = SCRAPE_S

        done, scraper = threading.Event(), threading.Thread(target=scrape)
        scraper.start()
        try:
            yield
        finally:
            done.set()
            scraper.join()

    def _wait(self, condition):
        deadline_s = time.monotonic() + LONGEST_S
        while not condition():
            for worker in self.workers:
                assert worker.process.poll() is None, worker.log
            assert time.monotonic() < deadline_s, self.workers[0].log
            time.sleep(0.1)

    def _is_stored(self):
        marks = self.redis.client.hgetall(Keys().marks(SHARDS - 1))
        return all(
            int(marks.get(f"{self.topics.telemetry}:{partition}".encode(), 0)) >= end
            for partition, end in self.traffic.ends.items()
        )

    def _is_refitted(self):
        return not self.redis.client.exists(*map(Keys().due, range(SHARDS)))
