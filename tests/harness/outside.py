"""What a test does without a program or a file from outside the checkout."""

import os

import pytest


def lacking(reason):
    """Skips the test. Under `.ci/run` nothing may be lacking, so there it fails."""
    if os.environ.get("ASYNCDB_SKIP_NOTHING"):
        pytest.fail(reason)
    pytest.skip(reason)
