import contextlib
import time
import uuid

import httpx
import pytest

from packwatch.config import Settings
from packwatch.service.runner import running
from tests.support.needs import free_port


@pytest.fixture
def serve(redis_url):
    """Runs the service in this process, with the given tables. Yields it and a client."""

    @contextlib.asynccontextmanager
    async def serve(clock=time.time, **tables):
        redis = {"url": redis_url, "prefix": f"test-{uuid.uuid4().hex}"}
        settings = Settings(**{"http": {"port": free_port()}, "redis": redis, **tables})
        async with (
            running(settings, clock=clock) as service,
            httpx.AsyncClient(base_url=service.url, trust_env=False, timeout=60) as http,
        ):
            yield service, http

    return serve
