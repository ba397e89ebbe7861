"""The deployment's files, against their schemas and each other."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import kubernetes_validate
import pytest
import yaml

from packwatch.config import load_settings, rules_of
from packwatch.meters import Meters
from packwatch.simulate.fleet import draw_fleet
from packwatch.telemetry.profile import load_profile
from tests.deploy.files import DEPLOY, SERVICES, mounts, read_yaml, swapped
from tests.support.needs import ROOT, program

TOOLS = Path(sys.executable).parent
KUBERNETES = DEPLOY / "kubernetes"
KUBERNETES_VERSION = "1.30"
KUSTOMIZATION = read_yaml(KUBERNETES / "kustomization.yaml")
ALERTMANAGER = DEPLOY / "alertmanager" / "alertmanager.yml"


def output_of(*command):
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout.strip()


def test_the_compose_file_fits_its_schema():
    schema = "--builtin-schema=vendor.compose-spec"
    assert output_of(TOOLS / "check-jsonschema", schema, "docker-compose.yml").startswith("ok")


@pytest.mark.skipif(not shutil.which("docker-compose"), reason="docker-compose is not installed")
def test_compose_itself_resolves_the_file_without_a_warning():
    command = "docker-compose", "config", "--format=json"
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT)
    assert (done.returncode, done.stderr) == (0, "")
    services = json.loads(done.stdout)["services"]
    assert services.keys() == SERVICES.keys()
    assert {p["host_ip"] for s in services.values() for p in s.get("ports", [])} == {"127.0.0.1"}


@pytest.mark.parametrize("name", SERVICES)
def test_a_container_is_pinned_unprivileged_checked_and_on_loopback(name):
    service = SERVICES[name]
    if "build" not in service:
        assert re.search(r":v?\d+\.\d+\.\d+", service["image"])
        assert service["user"] not in ("root", "0")
    assert service["cap_drop"] == ["ALL"]
    assert "healthcheck" in service or name == "simulator"
    assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
    assert all(path.exists() for path in mounts(name).values())


def test_compose_has_the_simulated_fleets_profiles():
    for spec in draw_fleet(0, 2):
        assert load_profile(DEPLOY / f"compose/profiles/{spec.chemistry}.toml") == spec.profile()


def test_the_dockerfile_is_clean_and_copies_only_what_the_context_has():
    assert output_of(TOOLS / "hadolint", "deploy/Dockerfile") == ""
    dockerfile = (DEPLOY / "Dockerfile").read_text()
    copied = {name for names in re.findall(r"COPY (\w.*) ", dockerfile) for name in names.split()}
    assert copied == set(re.findall(r"!(.*)", (ROOT / ".dockerignore").read_text()))
    assert "USER 10001" in dockerfile


def test_in_the_image_data_dir_is_on_a_volume_that_its_user_owns(tmp_path, monkeypatch):
    dockerfile = (DEPLOY / "Dockerfile").read_text()
    (volume,) = re.findall(r"^VOLUME (\S+)", dockerfile, re.M)
    assert f"--create-home --home-dir {volume} " in dockerfile
    for name, value in re.findall(r"(PACKWATCH_\w+)=(\S+)", dockerfile):
        monkeypatch.setenv(name, value)
    config = tmp_path / "packwatch.toml"
    config.touch()
    assert load_settings().data_dir.parent == load_settings(config).data_dir.parent == Path(volume)
    config.write_text('data_dir = "own"')
    assert load_settings(config).data_dir == tmp_path / "own"


@pytest.mark.parametrize(
    ("labels", "receiver"),
    [
        ("alertname=low_soh service=packwatch pack_id=bus severity=warning", "maintenance"),
        ("alertname=thermal_event service=packwatch pack_id=bus severity=critical", "maintenance"),
        ("alertname=PackwatchDown job=packwatch severity=critical", "operations"),
    ],
)
def test_alertmanager_takes_its_configuration_and_routes_by_it(labels, receiver):
    amtool, config = program("amtool"), f"--config.file={ALERTMANAGER}"
    assert "SUCCESS" in output_of(amtool, "check-config", ALERTMANAGER)
    assert output_of(amtool, "config", "routes", "test", config, *labels.split()) == receiver


def test_every_manifest_is_listed_and_fits_its_schema():
    names = {path.name for path in KUBERNETES.glob("*.yaml")} - {"kustomization.yaml"}
    assert names == set(KUSTOMIZATION["resources"])
    for name in names:
        kubernetes_validate.validate(read_yaml(KUBERNETES / name), KUBERNETES_VERSION, strict=True)


@pytest.mark.skipif(not shutil.which("kubectl"), reason="kubectl is not installed")
def test_kustomize_builds_valid_manifests_that_mount_the_generated_configuration():
    built = {
        m["kind"]: m for m in yaml.safe_load_all(output_of("kubectl", "kustomize", KUBERNETES))
    }
    for manifest in built.values():
        kubernetes_validate.validate(manifest, KUBERNETES_VERSION, strict=True)
    pod = built["Deployment"]["spec"]["template"]["spec"]
    mounted = [volume["configMap"]["name"] for volume in pod["volumes"] if "configMap" in volume]
    assert mounted == [built["ConfigMap"]["metadata"]["name"]]
    assert pod["containers"][0]["image"].startswith(KUSTOMIZATION["images"][0]["newName"])


def test_a_pod_can_load_what_is_mounted_into_it(tmp_path):
    (container,) = read_yaml(KUBERNETES / "deployment.yaml")["spec"]["template"]["spec"][
        "containers"
    ]
    places = {mount["mountPath"]: tmp_path for mount in container["volumeMounts"][:2]}
    for name in KUSTOMIZATION["configMapGenerator"][0]["files"]:
        (tmp_path / name).write_text(swapped((KUBERNETES / name).read_text(), places))
    for right in ("ingest", "read", "admin"):
        (tmp_path / f"{right}_token").write_text(right)
    settings = load_settings(Path(swapped(container["args"][-1], places)))
    assert settings.http.port == container["ports"][0]["containerPort"]
    assert "default" in rules_of(settings).profiles


def test_the_autoscaler_follows_a_metric_that_exists():
    (metric,) = read_yaml(KUBERNETES / "autoscaler.yaml")["spec"]["metrics"]
    assert metric["pods"]["metric"]["name"] in {each.name for each in Meters().registry.collect()}
