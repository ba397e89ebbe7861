"""`packwatch check`, against real Redis and Kafka."""

import pytest
import tomli_w

from packwatch.config import Settings
from packwatch.service.checkup.configuration import check_configuration
from tests.support.frames import frame, keyed
from tests.support.needs import free_port
from tests.support.servers import RedisServer
from tests.support.topics import Topics
from tests.support.workers import SECRET


@pytest.fixture
def check(run, tmp_path, redis_url):
    def check(**tables):
        config = tmp_path / "packwatch.toml"
        config.write_text(tomli_w.dumps({"redis": {"url": redis_url}, **tables}))
        return run("check", "--config", config)

    return check


def told(result, level):
    """The lines of this level, as one text."""
    return "\n".join(line for line in result.out.splitlines() if line.startswith(level))


def test_a_sound_setup_has_nothing_to_mend(check, kafka, tmp_path):
    topics = Topics(kafka)
    topics.send(keyed([frame(0), frame(10)]))
    (tmp_path / "bus.toml").write_text('chemistry = "nmc"\nrated_capacity_ah = 100')
    result = check(
        data_dir="data",
        redis={},
        kafka=topics.settings(),
        profiles={"default": "bus.toml"},
        receivers=[{"kind": "webhook", "url": "http://127.0.0.1/hook", "secret": SECRET}],
    )
    assert (result.code, result.err) == (0, "")
    assert told(result, "ok") == result.out.strip()
    assert "the newest 2 records can be read" in result.out
    assert "redis: embedded in" in result.out


def test_risky_choices_are_warnings(check):
    result = check(
        http={"host": "0.0.0.0", "allow_anonymous": True},
        receivers=[{"kind": "webhook", "url": "http://127.0.0.1/hook"}],
    )
    assert result.code == 0
    for remedy in ("set tokens", "http.public_url", "[profiles]", "its secret", "appendonly yes"):
        assert remedy in told(result, "warning")


@pytest.mark.parametrize(("compression", "problems"), [(None, 1), ("lz4", 1), ("none", 0)])
def test_event_hubs_needs_a_choice_of_compression(compression, problems):
    kafka = {"bootstrap_servers": "fleet.servicebus.example:9093", "compression": compression}
    verdicts = check_configuration(Settings(kafka=kafka))  # which connects to nothing
    assert sum(v.level == "problem" and "kafka.compression" in v.text for v in verdicts) == problems


def test_a_bad_key_is_named(check):
    result = check(http={"prot": 80})
    assert result.code == 2
    assert "http.prot" in result.err


def test_every_problem_is_told_in_one_run_and_no_secret(check):
    closed = f"127.0.0.1:{free_port()}"
    result = check(
        profiles={"bus": "absent.toml"},
        redis={"url": f"redis://:hush@{closed}"},
        kafka={
            "bootstrap_servers": closed,
            "topics": {"cars": {"format": "avro", "schema_file": "absent.avsc"}},
        },
    )
    assert (result.code, result.err) == (1, "")
    for remedy in ("absent.toml", "absent.avsc", "redis.url", "kafka.bootstrap_servers"):
        assert remedy in told(result, "problem")
    assert "hush" not in result.out


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ("--requirepass other", "redis.password"),
        ("--maxmemory 100mb --maxmemory-policy allkeys-lru", "noeviction"),
        ("--cluster-enabled yes --cluster-port {port}", "redis.cluster = true"),
    ],
)
def test_a_redis_that_would_not_do(check, tmp_path, options, remedy):
    with RedisServer(tmp_path / "redis", *options.format(port=free_port()).split()) as server:
        result = check(redis={"url": server.url})
    assert result.code == 1
    assert remedy in told(result, "problem")


def test_records_of_another_format_and_missing_topics(check, kafka):
    topics = Topics(kafka)
    topics.send([(b"p", b'{"vin": "p"}')] * 3 + keyed([frame(0)]))
    result = check(kafka=topics.settings(create_topics=False))
    assert result.code == 1
    assert "3 of the newest 4 records cannot be read" in told(result, "problem")
    assert f"topic {topics.alerts}: missing" in told(result, "problem")
