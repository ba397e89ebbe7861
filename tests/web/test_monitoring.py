"""The Grafana dashboards and Prometheus's files, against real Prometheus."""

import asyncio
import json
import re
import subprocess
import sys
import time
import uuid

import httpx
import pytest
import yaml

from deploy.grafana.generate import FOLDER, dashboards
from packwatch.simulate.showcase import showcase_fleet
from tests.support.needs import ROOT, program
from tests.support.servers import Server, wait_until
from tests.web.reports import HOSTILE_NAMES

PROMETHEUS = ROOT / "deploy" / "prometheus"
NEEDS_KAFKA = "Kafka lag"  # which the demo runs without


class Prometheus(Server):
    """Runs the shipped configuration, with only its addresses, token file and pace changed."""

    def __init__(self, folder, targets):
        super().__init__(folder)
        self.binary = program("prometheus")
        self.http = httpx.Client(base_url=f"http://127.0.0.1:{self.port}", trust_env=False)
        config = yaml.safe_load((PROMETHEUS / "prometheus.yml").read_text())
        (folder / "token").write_text("reader\n")
        [job] = config["scrape_configs"]
        job["static_configs"] = [{"targets": targets}]
        job["authorization"]["credentials_file"] = str(folder / "token")
        config["global"] = {"scrape_interval": "2s", "evaluation_interval": "2s"}
        config["rule_files"] = [str(PROMETHEUS / pattern) for pattern in config["rule_files"]]
        del config["alerting"]
        (folder / "prometheus.yml").write_text(yaml.safe_dump(config))

    def start(self):
        options = ["--config.file=prometheus.yml", "--storage.tsdb.path=data"]
        self.spawn([self.binary, *options, f"--web.listen-address=127.0.0.1:{self.port}"])

    def query(self, expression):
        reply = self.http.post("/api/v1/query", data={"query": expression}, timeout=60)
        if reply.status_code == 503:
            return []
        assert reply.status_code == 200, f"{expression}: {reply.text}"
        values = (float(series["value"][1]) for series in reply.json()["data"]["result"])
        return [value for value in values if value == value]

    def wait_for_data(self, queries):
        waiting = dict(queries)

        def answered():
            for expression in [e for e in waiting if self.query(e)]:
                del waiting[expression]
            time.sleep(0.5 if waiting else 0)
            return not waiting

        try:
            wait_until(answered, "data", timeout_s=180)
        except TimeoutError:
            pytest.fail(f"no data for {waiting}")


class Demo(Server):
    def start(self):
        self.spawn([sys.executable, "-m", "packwatch", "demo", "--port", str(self.port)])

    def kill(self):
        if self.process is not None:
            self.process.terminate()
            self.process.wait(60)


def panel_queries(pack_id):
    """Each query with its panel's title, its variables filled in as Grafana would."""
    values = {"fleet": ".*", "pack": re.escape(pack_id), "job": "packwatch"}
    values["__rate_interval"] = "5m"
    queries = {}
    for file in FOLDER.glob("*.json"):
        board = json.loads(file.read_text(encoding="utf-8"))
        declared = {"__rate_interval", *(each["name"] for each in board["templating"]["list"])}
        for panel in board["panels"]:
            for target in panel.get("targets", []):
                variable = re.compile(r"\$\{(\w+):regex\}|\$(\w+)")
                assert {a or b for a, b in variable.findall(target["expr"])} <= declared
                expression = variable.sub(lambda m: values[m[1] or m[2]], target["expr"])
                queries[expression] = panel["title"]
        for each in board["templating"]["list"]:
            if found := re.fullmatch(r"label_values\((\w+), (\w+)\)", each["query"]):
                queries[f'{found[1]}{{{found[2]}=~".*"}}'] = each["label"]
    return queries


def test_the_dashboard_files_are_what_the_generator_writes():
    files = {file.name: file.read_text(encoding="utf-8") for file in FOLDER.iterdir()}
    assert files == dashboards(), "run python -m deploy.grafana.generate"


@pytest.mark.parametrize(
    "arguments",
    [
        "check config --syntax-only prometheus.yml",
        "check rules rules/recording.yml rules/service.yml",
        "test rules rules.test.yml",
    ],
)
def test_promtool_passes(arguments):
    command = [program("promtool"), *arguments.split()]
    check = subprocess.run(command, cwd=PROMETHEUS, capture_output=True, text=True)
    assert check.returncode == 0, check.stdout + check.stderr


def test_every_alert_rule_is_tested_and_reads_real_metrics():
    rules = "".join(file.read_text() for file in (PROMETHEUS / "rules").iterdir())
    manual = (ROOT / "docs" / "metrics.md").read_text(encoding="utf-8")
    alerts = set(re.findall(r"- alert: (\w+)", rules))
    tested = re.findall(r"alertname: (\w+)", (PROMETHEUS / "rules.test.yml").read_text())
    assert alerts == set(tested)
    read = set(re.findall(r"(?<![:\w])packwatch_\w+", rules))
    assert read - set(re.findall(r"`(packwatch_\w+)`", manual)) == set()


def test_every_panel_has_data_from_the_demo_and_two_instances_count_once(tmp_path):
    packs = showcase_fleet(time.time())
    queries = panel_queries(min(packs, key=lambda pack: pack.start_s).pack_id)
    with Demo(tmp_path / "demo") as demo:
        instances = [f"{host}:{demo.port}" for host in ("127.0.0.1", "localhost")]
        with Prometheus(tmp_path / "prometheus", instances) as prometheus:
            prometheus.wait_for_data({q: t for q, t in queries.items() if t != NEEDS_KAFKA})
            twice = f"count(packwatch_pack_info) == {2 * len(packs)}"
            prometheus.wait_for_data({twice: "every pack from both instances"})

            shown = {title: prometheus.query(query) for query, title in queries.items()}
            assert shown["Processes up"] == [2]
            assert shown["Packs"] == [len(packs)]
            assert len(shown["Worst packs first: $fleet"]) == len(packs)


async def test_the_lag_panel_has_data_from_a_service_on_kafka(serve, kafka, tmp_path):
    name = uuid.uuid4().hex
    client = await serve(
        kafka={"bootstrap_servers": kafka, "telemetry_topic": name, "group_id": name},
        auth={"read_tokens": ["reader"]},
    )
    queries = {query: title for query, title in panel_queries("").items() if title == NEEDS_KAFKA}
    assert queries
    with Prometheus(tmp_path / "prometheus", [client.base_url.netloc.decode()]) as prometheus:
        await asyncio.to_thread(prometheus.wait_for_data, queries)


async def test_any_name_stays_a_label_that_the_dashboards_can_choose(serve, overcharge, tmp_path):
    client = await serve()
    for name in HOSTILE_NAMES:
        await overcharge(client, name, fleet=name)

    def check(prometheus):
        prometheus.wait_for_data({"packwatch_pack_info": "the first scrape"})
        for name in HOSTILE_NAMES:
            quoted = json.dumps(name, ensure_ascii=False)
            assert prometheus.query(f"packwatch_pack_info{{pack_id={quoted},fleet={quoted}}}") == [
                1
            ]
            if "`" not in name:
                [query] = [q for q, title in panel_queries(name).items() if title == "Status"]
                assert len(prometheus.query(query)) == 1, name

    with Prometheus(tmp_path / "prometheus", [client.base_url.netloc.decode()]) as prometheus:
        await asyncio.to_thread(check, prometheus)
