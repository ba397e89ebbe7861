import pytest

from packwatch.config import load_settings
from packwatch.telemetry.errors import BadInput


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "packwatch.toml").write_text(text)
        return load_settings(tmp_path / "packwatch.toml")

    return load


def test_the_defaults_are_loopback_and_embedded():
    settings = load_settings()
    assert (settings.http.host, settings.kafka, settings.redis.url) == ("127.0.0.1", None, None)


def test_paths_start_at_the_file(load, tmp_path):
    settings = load('data_dir = "data"\n[profiles]\ndefault = "bus.toml"')
    assert settings.data_dir == tmp_path / "data"
    assert settings.profiles == {"default": tmp_path / "bus.toml"}


def test_the_default_data_folder_is_beside_the_file_too(load, tmp_path):
    assert load("").data_dir == tmp_path / "data"


@pytest.mark.parametrize("servers", ["kafka", "a:9092, b_1.example:9093", "[::1]:9092"])
def test_forms_of_broker_address(load, servers):
    assert load(f"[kafka]\nbootstrap_servers = '{servers}'").kafka.bootstrap_servers == servers


def test_the_environment_overrides_the_file(load, monkeypatch):
    monkeypatch.setenv("PACKWATCH_HTTP__PORT", "9000")
    monkeypatch.setenv("PACKWATCH_KAFKA__BOOTSTRAP_SERVERS", "broker.example:9092")
    monkeypatch.setenv("PACKWATCH_RECEIVERS__0__URL", "https://b.example/hook")
    monkeypatch.setenv("PACKWATCH_PORT", "tcp://set-by-kubernetes.example:80")
    settings = load('[http]\nport = 1\n[[receivers]]\nkind = "slack"\nurl = "https://a.example"')
    assert (settings.http.port, settings.kafka.bootstrap_servers) == (9000, "broker.example:9092")
    assert settings.receivers[0].url.get_secret_value() == "https://b.example/hook"


def test_the_environment_can_give_more_than_ten_receivers(monkeypatch):
    for number in range(12):
        monkeypatch.setenv(f"PACKWATCH_RECEIVERS__{number}__KIND", "webhook")
        monkeypatch.setenv(f"PACKWATCH_RECEIVERS__{number}__URL", f"https://a.example/{number}")
    assert load_settings().receivers[11].url.get_secret_value() == "https://a.example/11"


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("[http]\nprot = 1", "http.prot"),
        ("[http]\nport = 70000", "http.port"),
        ('[http]\nhost = "0.0.0.0"', "allow_anonymous"),
        ("[kafka]\ngroup_id = 'x'", "kafka.bootstrap_servers"),
        ("[kafka]\nbootstrap_servers = 'x'\nsecurity_protocol = 'SASL_SSL'", "sasl_username"),
        ("[kafka]\nbootstrap_servers = 'x'\nalerts_topic = 'bms.telemetry'", "alerts_topic"),
        ("[kafka]\nbootstrap_servers = 'x:port'", "kafka.bootstrap_servers"),
        ("[kafka]\nbootstrap_servers = 'x:9092,y:99999'", "kafka.bootstrap_servers"),
        ("[kafka]\nbootstrap_servers = 'PLAINTEXT://x:9092'", "kafka.bootstrap_servers"),
        ("[kafka]\nbootstrap_servers = 'x'\nca_file = 'binary'", "ca_file needs a security_"),
        ("[kafka]\nbootstrap_servers = 'x'\nsasl_username = 'u'", "sasl_username needs a secur"),
        ("[kafka]\nbootstrap_servers = 'x'\nsasl_password_file = 'binary'", "sasl_password_file"),
        ("[kafka]\nbootstrap_servers = 'x'\nsasl_mechanism = 'OAUTHBEARER'", "with SASL"),
        ("[kafka]\nbootstrap_servers = 'x'\naws_region = 'eu-west-1'", "AWS_MSK_IAM"),
        ("[redis]\nsentinels = 'a:26379'", "sentinels needs url"),
        ("[redis]\nurl = 'redis://x'\nsentinels = ['redis://a']", "redis.sentinels"),
        ("[redis]\nurl = 'localhost'", "redis.url"),
        ("[redis]\ncluster = true", "cluster needs url"),
        ("[redis]\npassword = 'x'", "password needs url"),
        ("[redis]\nurl = 'redis://x'\nca_file = 'binary'", "ca_file is for TLS"),
        ("[redis]\nurl = 'redis://x'\npassword_file = 'binary'", "redis.password_file"),
        ("[auth]\nread_tokens_file = 'binary'", "auth.read_tokens_file"),
        ("[assign_profiles]\n'bus-*' = 'bus'", "assign_profiles.bus-"),
        ("[auth]\nread_tokens_file = 'absent'", "auth.read_tokens_file"),
        ('data_dir = "a\\u0000b"', "data_dir"),
        ("[http", "not valid"),
    ],
)
def test_a_bad_configuration_names_the_key(load, tmp_path, text, named):
    (tmp_path / "binary").write_bytes(b"\xff\xfe")
    with pytest.raises(BadInput, match=named):
        load(text)


def test_tokens_from_a_file_allow_any_address(load, tmp_path):
    (tmp_path / "tokens").write_text("one\ntwo\n")
    settings = load('[http]\nhost = "0.0.0.0"\n[auth]\nread_tokens_file = "tokens"')
    assert [token.get_secret_value() for token in settings.auth.read_tokens] == ["one", "two"]


@pytest.mark.parametrize(
    "text",
    [
        "[redis]\nurl = 'rdis://:hunter2@host'",
        "[redis]\nurl = 'redis://:hunter2@host:port'",
        "[redis]\npasword = 'hunter2'",
        "[[receivers]]\nkind = 'slack'\nurl = 'hooks/hunter2'",
        "[[receivers]]\nkind = 'pigeon'\nurl = 'https://a.example/hunter2'",
        "[kafka]\nsasl_password = 'hunter2'",
    ],
)
def test_errors_hold_no_secret(load, text):
    with pytest.raises(BadInput) as raised:
        load(text)
    assert "hunter2" not in str(raised.value)
