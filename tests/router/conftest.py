from contextlib import AsyncExitStack

import pytest

from tests.support.races import Gate
from worker import Domain, Router


@pytest.fixture
def domain():
    return Domain("test")


@pytest.fixture
def gate():
    return Gate()


@pytest.fixture
def store(sqlite):
    return sqlite


@pytest.fixture
async def start(domain, store):
    """Opens a router. Each call gives another on the same store, as another worker would have."""
    async with AsyncExitStack() as stack:
        yield lambda own=domain, **options: stack.enter_async_context(Router(own, store, **options))
