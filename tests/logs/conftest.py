import tomllib

import pytest

from packwatch.logs.layouts import delimited
from packwatch.telemetry.errors import BadInput
from tests.logs.logs import as_csv, read_log


@pytest.fixture(autouse=True)
def _short_logs_stand_for_long_ones(monkeypatch):
    monkeypatch.setattr(delimited, "WORTH_ARROW_CHARS", 0)


@pytest.fixture
def saved(tmp_path):
    """Writes bytes, text, rows or a table of columns, and gives the path."""

    def saved(content, name="bus.csv"):
        content = as_csv(content) if isinstance(content, dict | list) else content
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return saved


@pytest.fixture
def read(saved):
    """Reads content as a log. Keyword arguments are the keys of `[input]`."""
    return lambda content, name="bus.csv", **spec: read_log(saved(content, name), **spec)


@pytest.fixture
def settling_lines(read):
    """The `[input]` table that is printed when this content is refused for this reason."""

    def settling_lines(content, reason):
        with pytest.raises(BadInput, match=reason) as refusal:
            read(content)
        message = str(refusal.value)
        return tomllib.loads(message[message.index("\n[input]\n") :])["input"]

    return settling_lines
