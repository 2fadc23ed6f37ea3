"""A power cut at any disk operation loses no acknowledged commit, leaves none in part, and stops no open."""

import itertools

import pytest

from asyncdb._errors import CorruptionError
from asyncdb._store.log import fs2
from tests.harness.crashing_disk import CHANGES, CrashingDisk
from tests.harness.images import disk_from, fingerprint
from tests.harness.log_workload import Workload, no_progress, noting

SHARES = 4
STATES = 10_000
LONG_STATES = 400_000
STEPS = 16


class Crashes:
    """Collects what power cuts would leave, each with what had been promised by then."""

    def __init__(self, workload, seen):
        self._workload = workload
        self._seen = seen
        self.found = []
        workload.watch = self._watch

    def _watch(self, process, operation):
        # Between two changes the disk stands still, so a cut before each change is a cut at every operation.
        if operation.kind in CHANGES:
            # A batch that is about to be synced can be torn in the most ways.
            log_draws = 40 if operation.kind == "sync" else 3
            self.take(operation, draws=log_draws if operation.path.endswith(".fs2") else 1)

    def take(self, moment, draws):
        promise = self._workload.promise
        for _ in range(draws):
            image = self._workload.disk.crash_image()
            # States that differ only in files with no lasting meaning do not count as different.
            lasting = {path: data for path, data in image.items() if not path.startswith(("locks/", "head"))}
            promises = self._seen.setdefault(fingerprint(lasting), set())
            if promise not in promises:
                promises.add(promise)
                self.found.append((moment, promise, image))


def recover(workload, promise, image, *, read_only):
    # It has no thread and no real file, and closing it would cost a checkpoint.
    workload.model.check(workload.open_on(disk_from(image), read_only=read_only), promise)


def recover_with_more_cuts(workload, promise, image, seen):
    resumed = workload.resumed_on(CrashingDisk(image, seed=workload.seed), promise)
    crashes = Crashes(resumed, seen)
    resumed.read(0)
    resumed.commit(0)
    assert resumed.backend(0).check(no_progress) == []
    crashes.take("the end", draws=2)
    for moment, later_promise, later_image in crashes.found:
        with noting(f"and again during recovery, before {moment}"):
            recover(workload, later_promise, later_image, read_only=False)


def cut_power_throughout(seed, skip_sync=None):
    """Returns the number of different states that it checked."""
    workload, seen = Workload(seed, skip_sync=skip_sync), {}
    crashes = Crashes(workload, seen)
    with noting(f"seed {seed}"):
        for name, place in workload.random_steps(STEPS):
            getattr(workload, name)(place)
        crashes.take("the end", draws=8)
        for number, (moment, promise, image) in enumerate(crashes.found):
            with noting(f"power cut before {moment}"):
                if number % 40 == seed % 40:
                    recover_with_more_cuts(workload, promise, image, seen)
                elif number % 5 == 0 and "format" in image:
                    recover(workload, promise, image, read_only=True)
                else:
                    recover(workload, promise, image, read_only=False)
    # Until the database's id is written, the states of different seeds may be the same.
    return len(seen) - sum("format" not in image for _, _, image in crashes.found)


@pytest.mark.slow
@pytest.mark.timeout(0)
@pytest.mark.parametrize("share", range(SHARES))
def test_a_power_cut_at_any_operation_keeps_every_promise(share, long, record_property):
    wanted = (LONG_STATES if long else STATES) // SHARES
    states = 0
    # Enough seeds for a few times as many, so that a harness which finds too few states fails.
    for seed in itertools.islice(itertools.count(share, SHARES), wanted // 100):
        states += cut_power_throughout(seed)
        if states >= wanted:
            break
    record_property("crash_states", states)
    assert states >= wanted


def assert_is_caught(complaint, skip_sync=None):
    with pytest.raises((AssertionError, CorruptionError), match=complaint):
        for seed in range(10):
            cut_power_throughout(seed, skip_sync)


@pytest.mark.slow
def test_the_harness_notices_a_log_that_is_not_synced():
    assert_is_caught("lost the commits|is damaged", lambda sync: sync.path.endswith(".fs2"))


@pytest.mark.slow
def test_the_harness_notices_a_new_segment_whose_folder_is_not_synced():
    last_file = ""

    def after_a_later_segment(sync):
        nonlocal last_file
        if sync.kind == "sync":
            last_file = sync.path
        return sync.path == "log" and last_file.endswith(".fs2.tmp") and "0000000010" not in last_file

    assert_is_caught("lost the commits|segment of the log is missing", after_a_later_segment)


@pytest.mark.slow
def test_the_harness_notices_seals_that_are_not_checked(monkeypatch):
    monkeypatch.setattr(fs2, "NATIVE", False)
    monkeypatch.setattr("asyncdb._store.log.log_writer.NATIVE", False)
    monkeypatch.setattr(fs2, "seal", lambda *parts: 0)
    assert_is_caught("not as it was made|a read at .* is wrong")
