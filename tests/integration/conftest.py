import contextlib
import itertools
import uuid

import pytest

from tests.cli.conftest import run as run
from tests.integration.scenario import Scenario
from tests.support.topics import Topics
from tests.support.workers import Inbox, Worker


@pytest.fixture(scope="session")
def scenario(tmp_path_factory):
    return Scenario(tmp_path_factory.mktemp("scenario"))


@pytest.fixture
def inbox():
    with Inbox() as opened:
        yield opened


@pytest.fixture
def topics(kafka):
    return Topics(kafka)


@pytest.fixture
def redis(redis_url):
    """The `[redis]` table for a fresh prefix on the shared server."""
    return {"url": redis_url, "prefix": f"test-{uuid.uuid4().hex}"}


@pytest.fixture
def start(tmp_path):
    """Starts a worker with the given tables. All are killed when the test ends."""
    numbers = itertools.count(1)
    with contextlib.ExitStack() as stack:
        yield lambda **tables: stack.enter_context(
            Worker(tmp_path / f"worker-{next(numbers)}", **tables)
        )


@pytest.fixture
def tables(scenario, topics, redis, inbox):
    """The configuration of a worker for the scenario."""
    return {
        "kafka": topics.settings(session_timeout_s=3),
        "redis": redis,
        "profiles": scenario.profiles,
        "receivers": inbox.receivers,
        "engine": {"batch_records": 150},
    }
