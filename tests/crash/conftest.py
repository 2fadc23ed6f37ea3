import logging

import pytest


@pytest.fixture
def long(request):
    return request.config.getoption("--long")


@pytest.fixture(autouse=True)
def _without_recovery_warnings():
    """Thousands of recoveries each log one, which would bury a failure's report."""
    logger = logging.getLogger("asyncdb")
    level = logger.level
    logger.setLevel(logging.ERROR)
    yield
    logger.setLevel(level)
