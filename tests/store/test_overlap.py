"""Calls that wait for the disk on other threads."""

import threading

import pytest

from asyncdb._store.overlap import LANES, WORTH_A_LANE, Overlapped, for_each

MANY = range(LANES * WORTH_A_LANE + 1)


@pytest.mark.parametrize("has_threads", [True, False])
def test_each_item_is_done_once_with_or_without_threads_to_spare(monkeypatch, has_threads):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    if not has_threads:
        monkeypatch.setattr(threading.Thread, "start", refuse)
    done = []
    for_each(lambda item: done.append((item, threading.current_thread())), MANY)
    assert sorted(item for item, _ in done) == list(MANY)
    assert len({thread for _, thread in done}) == (LANES if has_threads else 1)


@pytest.mark.parametrize("failing", range(LANES))
def test_a_failure_is_raised_once_the_other_threads_have_ended(failing):
    done = []

    def call(item):
        if item == failing:
            raise OSError(item)
        done.append(item)

    with pytest.raises(OSError, match=str(failing)):
        for_each(call, MANY)
    assert sorted(done) == [item for item in MANY if item % LANES != failing]


def test_no_call_follows_one_that_failed():
    done = []
    with Overlapped() as calls:
        calls.start(lambda: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            calls.start(lambda: done.append(1))
    assert not done
