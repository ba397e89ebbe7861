"""The published schemas are current, and true to what the product reads and writes."""

import json
import tomllib

import pytest
from jsonschema import Draft202012Validator, ValidationError

from packwatch.config import Settings
from packwatch.simulate.feed.rows import rows_of
from packwatch.simulate.pack import simulate_pack
from packwatch.simulate.spec import Fault, PackSpec, Sensors
from schemas.asyncapi import asyncapi
from schemas.generate import FOLDER, documents
from schemas.json_schema import MODELS, json_schema
from tests.schemas.validation import validate
from tests.support.frames import frame, keyed, simulated
from tests.support.needs import ROOT
from tests.support.servers import wait_until
from tests.support.topics import Topics
from tests.support.workers import Inbox, Worker, write_profile

WEAK = PackSpec(
    cell_count=12, sensors=Sensors(interval_s=30), faults=(Fault("low_capacity", 3, 0, 0.2),)
)


def test_the_files_are_what_the_models_give():
    files = {path.name: path.read_text(encoding="utf-8") for path in FOLDER.glob("*.json")}
    wanted = documents()
    stale = [name for name in files | wanted if files.get(name) != wanted.get(name)]
    assert not stale, "run `make schemas`"


@pytest.mark.parametrize("name", MODELS)
def test_each_is_valid_json_schema(name):
    Draft202012Validator.check_schema(json_schema(name))


def test_simulated_frames_and_one_with_gaps():
    (day,) = simulate_pack(WEAK, 1)
    for row in list(rows_of(day.block()))[::20]:
        validate(json.loads(row.as_json()), "frame")
    validate(frame(0, {2: None}, current=None, timestamp="2026-03-02T06:30:10Z", odo=1), "frame")


@pytest.mark.parametrize("path", sorted(ROOT.glob("deploy/**/*.toml")), ids=lambda path: path.name)
def test_the_shipped_toml_files(path):
    name = "configuration" if path.name == "packwatch.toml" else "profile"
    validate(tomllib.loads(path.read_text()), name)


def test_a_configuration_may_use_bare_paths_and_secret_files(tmp_path):
    (tmp_path / "url").write_text("http://127.0.0.1/hook")
    mapping = {"timestamp": "t", "cells": "v", "current": {"path": "i", "unit": "mA"}}
    topics = {"cars": {"format": "json", "mapping": mapping}}
    tables = {
        "kafka": {"bootstrap_servers": "127.0.0.1:9092", "topics": topics},
        "receivers": [{"kind": "slack", "url_file": str(tmp_path / "url")}],
    }
    Settings.model_validate(tables)
    validate(tables, "configuration")


@pytest.mark.parametrize(
    ("name", "wrong"),
    [
        ("frame", frame(0, cell_voltages_v=[], temps=())),
        ("profile", {"chemistry": "lead"}),
        ("configuration", {"http": {"prot": 80}}),
        ("webhook", {"type": "alert.firing", "timestamp": "2026-03-02T06:30:10Z", "data": {}}),
    ],
)
def test_what_is_wrong_fails(name, wrong):
    with pytest.raises(ValidationError):
        validate(wrong, name)


def test_all_that_a_running_service_sends_out(kafka, redis_url, tmp_path):
    topics = Topics(kafka)
    topics.send([(b"p", b"{"), *keyed([frame(0), *simulated(WEAK, 4)])])
    tables = {
        "kafka": topics.settings(),
        "redis": {"url": redis_url, "prefix": topics.group},
        "profiles": {"default": write_profile(tmp_path / "profile.toml", WEAK.profile())},
    }
    with Inbox() as inbox, Worker(tmp_path, receivers=inbox.receivers, **tables) as worker:
        wait_until(lambda: (r := worker.report(WEAK.pack_id)) and r["eue"], "a full report")
        wait_until(inbox.events, "a webhook")
        records = {
            channel: wait_until(lambda topic=topic: topics.read(topic), topic)
            for channel, topic in [
                ("alerts", topics.alerts),
                ("assessments", topics.assessments),
                ("dead_letter", topics.dead_letters),
            ]
        }
        for pack_id in ("p", WEAK.pack_id):
            validate(worker.wait_for_frames(pack_id, 1), "report")
        validate(worker.http.get("/v1/alerts").json()["alerts"][0], "alert")
        assert worker.http.get("/openapi.json").json() == json.loads(documents()["openapi.json"])
    validate(inbox.events()[0], "webhook")

    messages = {name: each["messages"]["record"] for name, each in asyncapi()["channels"].items()}
    (letter,) = records.pop("dead_letter")
    assert set(dict(letter.headers)) == set(messages["dead_letter"]["headers"]["required"])
    for channel, sent in records.items():
        name = messages[channel]["payload"]["$ref"].removeprefix("./").removesuffix(".schema.json")
        assert sent[-1].key == WEAK.pack_id.encode()
        validate(json.loads(sent[-1].value), name)
