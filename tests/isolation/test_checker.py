"""The checker itself, on histories whose verdict is known."""

import pytest

from tests.harness.histories import Attempt, anomalies


def overlapping(name, reads=None, appends=None, undoes=None):
    return Attempt(name, 0, 100, reads or {}, appends or {}, undoes)


WROTE = Attempt("writer", 0, 10, {"x": []}, {"x": ["a"]})
UNDID = Attempt("undo", 20, 30, undoes="writer")
BOTH = overlapping("both", appends={"x": ["a"], "y": ["b"]})


@pytest.mark.parametrize(
    ("history", "final"),
    [
        ([WROTE, Attempt("early", 5, 20, {"x": []}), Attempt("late", 11, 20, {"x": ["a"]})], {"x": ["a"]}),
        (
            [WROTE, UNDID, Attempt("between", 11, 25, {"x": ["a"]}), Attempt("after", 31, 40, {"x": []})],
            {"x": []},
        ),
    ],
)
def test_a_serial_history_passes(history, final):
    assert anomalies(history, final) == []


@pytest.mark.parametrize(
    ("history", "final", "verdict"),
    [
        pytest.param([WROTE], {"x": []}, "lost", id="lost append"),
        pytest.param([WROTE], {"x": ["a", "a"]}, "lost or stray", id="applied twice"),
        pytest.param([WROTE, UNDID], {"x": ["a"]}, "lost or stray", id="undo without effect"),
        pytest.param([overlapping("reader", {"x": ["a"]})], {"x": []}, "aborted read", id="dirty read"),
        pytest.param([WROTE, Attempt("late", 11, 20, {"x": []})], {"x": ["a"]}, "cycle", id="stale read"),
        pytest.param(
            [WROTE, UNDID, Attempt("late", 31, 40, {"x": ["a"]})], {"x": []}, "cycle", id="stale undo"
        ),
        pytest.param(
            [BOTH, overlapping("reader", {"x": ["a"], "y": []})],
            {"x": ["a"], "y": ["b"]},
            "cycle",
            id="read skew",
        ),
        pytest.param(
            [overlapping("writer", appends={"x": ["a", "b"]}), overlapping("reader", {"x": ["a"]})],
            {"x": ["a", "b"]},
            "cycle",
            id="intermediate read",
        ),
        pytest.param(
            [BOTH, overlapping("other", appends={"x": ["c"], "y": ["d"]})],
            {"x": ["a", "c"], "y": ["d", "b"]},
            "cycle",
            id="write cycle",
        ),
        pytest.param(
            [overlapping("one", {"x": []}, {"y": ["b"]}), overlapping("two", {"y": []}, {"x": ["a"]})],
            {"x": ["a"], "y": ["b"]},
            "cycle",
            id="write skew",
        ),
        pytest.param(
            [WROTE, overlapping("other", appends={"x": ["b"]}), overlapping("reader", {"x": ["b"]})],
            {"x": ["a", "b"]},
            "incompatible order",
            id="forked list",
        ),
    ],
)
def test_an_anomaly_is_found(history, final, verdict):
    (problem,) = anomalies(history, final)
    assert problem.startswith(verdict)
