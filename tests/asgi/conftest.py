import pytest

import asyncdb
from tests.asgi.calling import pins


@pytest.fixture
async def db(location):
    async with asyncdb.open(location) as db:
        yield db
        assert not pins(db), "a transaction or a stream was left open"
        assert not db._queues, "somebody still has a turn"
