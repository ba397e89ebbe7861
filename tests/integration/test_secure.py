"""TLS, logins and rights on real Kafka and Redis, and secrets that stay out of sight."""

import asyncio
import base64
import contextlib
import json
import subprocess
import time
from urllib.parse import parse_qs, urlsplit

import pytest
import tomli_w

from packwatch.config import KafkaSettings
from packwatch.stream.kafka_client import client_options
from tests.alerts.parts import Endpoint
from tests.support.frames import frame, keyed
from tests.support.needs import free_port, program
from tests.support.servers import KafkaServer, RedisServer, wait_until
from tests.support.topics import Topics

PASSWORD = "correct-horse"


def certificate(folder, name):
    """A self-signed certificate for loopback, and its key."""
    cert, key = folder / f"{name}.pem", folder / f"{name}.key"
    request = "req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=localhost"
    names = "-addext", "subjectAltName=IP:127.0.0.1"
    command = [program("openssl"), *request.split(), *names, "-out", cert, "-keyout", key]
    subprocess.run(command, check=True, capture_output=True)
    return cert, key


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    """The topics, and `[kafka]` and `[redis]` tables that reach both servers over TLS."""
    folder, kafka_port, redis_port = tmp_path_factory.mktemp("secure"), free_port(), free_port()
    cert, key = certificate(folder, "server")
    (folder / "both.pem").write_text(key.read_text() + cert.read_text())
    (folder / "password").write_text(PASSWORD + "\n")
    login = "org.apache.kafka.common.security.plain.PlainLoginModule"
    bearer = "org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginModule"
    users = f'user_pw="{PASSWORD}" user_least="{PASSWORD}"'
    properties = {
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": folder / "both.pem",
        "sasl.enabled.mechanisms": "PLAIN,OAUTHBEARER",
        "listener.name.sasl_ssl.plain.sasl.jaas.config": f"{login} required {users};",
        # Kafka's own validator of unsigned tokens: it checks their subject and their times.
        "listener.name.sasl_ssl.oauthbearer.sasl.jaas.config": f"{bearer} required;",
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS;User:pw",
    }
    tls = "--tls-port", str(redis_port), "--tls-cert-file", cert, "--tls-key-file", key
    binary = program("redis-server", "valkey-server")  # the embedded one is built without TLS
    redis = RedisServer(folder / "redis", *tls, "--tls-auth-clients", "no", binary=binary)
    with redis, KafkaServer(folder / "kafka", {"SASL_SSL": kafka_port}, **properties) as broker:
        redis.client.config_set("requirepass", PASSWORD)
        topics = Topics(broker.bootstrap)
        kafka = topics.settings(
            bootstrap_servers=f"127.0.0.1:{kafka_port}",
            security_protocol="SASL_SSL",
            sasl_username="pw",
            sasl_password_file=str(folder / "password"),
            ca_file=str(cert),
        )
        url = f"rediss://:{PASSWORD}@127.0.0.1:{redis_port}"
        yield topics, kafka, {"url": url, "ca_file": str(cert)}


def shown(worker):
    return worker.log + worker.http.get("/readyz").text + worker.http.get("/metrics").text


def test_frames_flow_over_tls_and_no_secret_shows(secured, start):
    topics, kafka, redis = secured
    gone = {"kind": "slack", "url": f"http://127.0.0.1:{free_port()}/services/{PASSWORD}"}
    worker = start(kafka=kafka, redis=redis, receivers=[gone], log_level="debug")
    topics.send(keyed(frame(10 * n, {2: 4.45}) for n in range(5)))
    assert worker.wait_for_frames("p", 5)["alerts"]
    wait_until(lambda: topics.read(topics.alerts), "the alert on its topic")
    wait_until(lambda: "receiver slack" in worker.log, "the failed delivery")
    assert PASSWORD not in shown(worker)


def test_wrong_passwords_are_told_without_being_shown(secured, start):
    _, kafka, redis = secured
    kafka = {k: v for k, v in kafka.items() if k != "sasl_password_file"}
    worker = start(
        kafka=kafka | {"sasl_password": "wrong-horse"},
        redis=redis | {"url": redis["url"].replace("correct", "wrong")},
    )
    wait_until(lambda: "kafka is not usable" in worker.log, "Kafka's refusal")
    assert "redis is not usable" in worker.log
    assert not worker.ready()
    assert "horse" not in shown(worker)


def test_servers_with_an_unknown_certificate_are_refused(secured, start, tmp_path):
    _, kafka, redis = secured
    other = {"ca_file": str(certificate(tmp_path, "other")[0])}
    worker = start(kafka=kafka | other, redis=redis | other)
    wait_until(lambda: "kafka is not usable" in worker.log, "the refusal of Kafka")
    assert "CERTIFICATE_VERIFY_FAILED" in worker.http.get("/readyz").text


@pytest.fixture
def check(run, tmp_path, redis):
    """The lines of `packwatch check` that tell of a problem."""

    def check(kafka):
        (tmp_path / "check.toml").write_text(tomli_w.dumps({"kafka": kafka, "redis": redis}))
        result = run("check", "--config", tmp_path / "check.toml")
        problems = [line for line in result.out.splitlines() if line.startswith("problem")]
        assert result.code == bool(problems)
        return problems

    return check


def test_each_missing_right_is_named_and_the_least_ones_do(
    secured, start, redis, check, run, scenario
):
    topics = Topics(secured[0].bootstrap)
    written = topics.dead_letters, topics.alerts, topics.assessments
    kafka = secured[1] | topics.settings(bootstrap_servers=secured[1]["bootstrap_servers"])
    kafka |= {"sasl_username": "least", "topics": {kafka.pop("telemetry_topic"): {}}}
    for topic in (*written, "bms.telemetry"):
        topics.create(topic, 1)
    for name in (topics.telemetry, topics.group, topics.alerts, "bms.telemetry"):
        topics.allow("least", "Describe", name)  # seeing a thing is not the right to use it
    cures = [f"Read on topic {topics.telemetry}", *(f"Write on topic {t}" for t in written)]
    cures.append(f"Read on group {topics.group}")
    problems = check(kafka)
    assert len(problems) == len(cures)
    assert all(cure in problem for cure, problem in zip(cures, problems, strict=True))

    worker = start(kafka=kafka, redis=redis, profiles=scenario.profiles)
    wait_until(lambda: cures[0] in worker.http.get("/readyz").text, "the cure in /readyz")
    topics.allow("least", "Read", topics.group)
    topics.allow("least", "Read", topics.telemetry)
    records = [record for record in scenario.records if record[0] == b"spiky"]
    topics.send([(b"p", b"broken"), *records])
    assert worker.wait_for_frames("spiky", len(records))["alerts"]
    for topic in written:
        wait_until(lambda: f"Write on topic {topic}" in worker.log, "the cure")  # noqa: B023
        assert worker.metric("packwatch_write_failures_total", topic=topic, reason="not_allowed")
    assert "broken" in run("dead-letters", "list", "--config", worker.config).out

    worker.http.post("/v1/records/spiky", json={"kind": "note", "text": "kept"}).raise_for_status()
    assert f"Read on topic {topics.workshop}" in worker.log

    topics.create(topics.workshop, 1, {"cleanup.policy": "compact"})
    topics.allow("least", "Read", topics.workshop)
    for topic in (*written, topics.workshop):
        topics.allow("least", "Write", topic)
    wait_until(lambda: topics.read(topics.alerts), "the alert that had to wait")
    wait_until(lambda: topics.read(topics.assessments), "the report that had to wait")
    wait_until(lambda: topics.read(topics.workshop), "the note that had to wait")
    assert check(kafka) == []
    assert worker.ready()

    replay = "dead-letters", "replay", "--topic", topics.telemetry, "--config", worker.config
    assert "grant this client Read on topic" in run(*replay).err
    topics.allow("least", "Read", topics.dead_letters)
    topics.allow("least", "Read", f"{topics.group}.replayed.{topics.telemetry}")
    topics.allow("least", "Write", topics.telemetry)
    wait_until(lambda: "1 sent back" in run(*replay).out, "the replay", 30)


def unsigned_token(subject):
    claims = {"sub": subject, "iat": time.time() - 5, "exp": time.time() + 600}
    parts = (json.dumps(part).encode() for part in ({"alg": "none"}, claims))
    return "".join(base64.urlsafe_b64encode(part).decode().rstrip("=") + "." for part in parts)


def test_oidc_client_credentials(secured, start, redis, check):
    def answer(request):
        if (
            request.headers["authorization"]
            != f"Basic {base64.b64encode(b'id:a%2Bhorse').decode()}"
        ):
            return 401
        grant = {"access_token": unsigned_token("pw"), "expires_in": 600}
        return 200, {}, json.dumps(grant).encode()

    topics, kafka, _ = secured
    kafka = {key: value for key, value in kafka.items() if not key.startswith("sasl")}
    with contextlib.closing(Endpoint(answer)) as provider:
        kafka |= {
            "sasl_mechanism": "OAUTHBEARER",
            "oauth_token_url": f"{provider.url}/token",
            "oauth_client_id": "id",
            "oauth_client_secret": "a+horse",
            "oauth_scope": "kafka",
            "oauth_extensions": {"logicalCluster": "lkc-1"},
        }
        worker = start(kafka=kafka, redis=redis, log_level="debug")
        topics.send(keyed([frame(0, pack_id="oidc")]))
        worker.wait_for_frames("oidc", 1)
        (request,) = provider.requests  # one token serves every connection
        assert request.body == b"grant_type=client_credentials&scope=kafka"
        assert "horse" not in shown(worker)
        (problem,) = check(kafka | {"oauth_client_secret": "wrong"})
    assert "HTTP 401; check kafka.oauth_token_url, oauth_client_id" in problem


def test_an_msk_token_is_a_request_signed_with_the_aws_credentials(monkeypatch, tmp_path):
    """Signing needs no network. Only MSK itself could accept the token."""
    environment = {
        "AWS_ACCESS_KEY_ID": "DUMMYKEY",
        "AWS_SECRET_ACCESS_KEY": "dummy-secret",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": str(tmp_path / "none"),
        "AWS_SHARED_CREDENTIALS_FILE": str(tmp_path / "none"),
    }
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    settings = KafkaSettings(
        bootstrap_servers="127.0.0.1",
        security_protocol="SASL_SSL",
        sasl_mechanism="AWS_MSK_IAM",
        aws_region="eu-west-1",
    )
    options = client_options(settings)
    token = asyncio.run(options["sasl_oauth_token_provider"].token())
    query = parse_qs(urlsplit(base64.urlsafe_b64decode(token + "==").decode()).query)
    assert options["sasl_mechanism"] == "OAUTHBEARER"
    assert query["Action"] == ["kafka-cluster:Connect"]
    assert query["X-Amz-Credential"][0].startswith("DUMMYKEY/")
    assert "/eu-west-1/kafka-cluster/" in query["X-Amz-Credential"][0]
