"""Tids and times. A tid is microseconds since the epoch.

Tids must rise. So after one commit under a clock that was ahead, they are ahead too until the right time has
caught up with them, and they do not say when those commits were made: only that it was before now.
"""

import logging
import re
import time
import weakref
from datetime import UTC, datetime, timedelta

from asyncdb._store.backend import Backend

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
MICROSECOND = timedelta(microseconds=1)
SECOND = 1_000_000
CLOCK_TOLERANCE = 2 * SECOND
"""Clocks that differ by less cause no warning. And a time that is no older may have been meant as "now"."""
WARN_EVERY = 3600.0

# The Unix times that nobody would mean as tids. In seconds and milliseconds, they are those of 2001 to 2099.
# Large round numbers stand for "the newest", so in nanoseconds they are only those of 2008 to 2042.
UNIX_TIMES = (
    (range(10**9, 41 * 10**8), "seconds", ""),
    (range(10**12, 41 * 10**11), "milliseconds", " / 1e3"),
    (range(12 * 10**17, 23 * 10**17), "nanoseconds", " / 1e9"),
)
# Such as 20260331 or 202603311430.
COMPACT_DATE = re.compile(r"20\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\d\d){0,3}")
SMALL_NUMBERS = range(2, 10**9)
"""Such as a number of days, or a year. Programs give 0 and 1 to mean "from the start"."""

log = logging.getLogger("asyncdb")
_next_warning: weakref.WeakKeyDictionary[Backend, float] = weakref.WeakKeyDictionary()


def now() -> int:
    return time.time_ns() // 1000


def time_of(tid: int) -> datetime:
    return EPOCH + tid * MICROSECOND


def text_of(tid: int) -> str:
    try:
        return f"{time_of(tid):%F %T} UTC"
    except OverflowError:
        return f"tid {tid}"


def tid_of(moment: int | datetime, name: str) -> int:
    """`name` is the argument's, for errors."""
    if isinstance(moment, datetime):
        if moment.utcoffset() is None:
            raise ValueError(
                f"`{name}` is a naive datetime, which could mean any zone. Give it one, as in "
                "`datetime.now(UTC)` or `moment.astimezone()`."
            )
        return max(0, (moment - EPOCH) // MICROSECOND)
    if not isinstance(moment, int) or isinstance(moment, bool):
        advice = " For a Unix time, pass `datetime.fromtimestamp(t, UTC)`." * isinstance(moment, float)
        raise TypeError(
            f"`{name}` is a tid (an int) or an aware datetime, not a {type(moment).__name__}.{advice}"
        )
    if moment < 0:
        raise ValueError(f"`{name}` is {moment}, and no tid is negative.")
    refuse_unix_time(moment, name, "Pass `datetime.fromtimestamp({seconds}, UTC)`.")
    if moment in SMALL_NUMBERS:
        log.warning(
            "`%s` is %d, but an int is a tid, and that one lies in 1970, before every commit. For a date, "
            "pass an aware datetime; for an age, `datetime.now(UTC) - timedelta(days=n)`.",
            *(name, moment),
        )
    return moment


def refuse_unix_time(tid: int, name: str, remedy: str) -> None:
    for span, unit, to_seconds in UNIX_TIMES:
        if span.start <= tid < span.stop:
            raise ValueError(
                f"`{name}` is {tid}, which looks like a Unix time in {unit}, but an int is a tid, and those "
                f"count microseconds. {remedy.format(seconds=f'{tid}{to_seconds}')}"
            )
    if 0 < tid < 10**14 and COMPACT_DATE.fullmatch(str(tid)):
        raise ValueError(
            f"`{name}` is {tid}, which looks like a date, but an int is a tid, and those count microseconds. "
            + remedy.format(seconds="seconds")
        )


def tid_meant(backend: Backend, moment: int) -> int:
    """Blocks. The moment, but at most the newest tid; and that tid for "now", even if it is ahead."""
    newest, present = backend.last_tid, now()
    if newest > present:
        warn_if_ahead(backend, newest)
        is_recent = present - min(newest - present, CLOCK_TOLERANCE) <= moment <= present
        # A commit's own time, or a time that a commit has followed, is meant as it is.
        if is_recent and backend.tid_at(present) < moment:
            return newest
    return min(moment, newest)


def warn_if_ahead(backend: Backend, tid: int) -> None:
    if tid > now() + CLOCK_TOLERANCE and time.monotonic() >= _next_warning.get(backend, 0):
        _next_warning[backend] = time.monotonic() + WARN_EVERY
        log.warning(
            "The newest commit of %s is dated %s, but the clock says %s: one of the two is wrong. Until the "
            "clock has caught up, commits get that later date, so reads at a past time do not see them and "
            "a pack by age keeps them. Tids and the present are not affected. Check the clock of each host.",
            backend.location,
            text_of(tid),
            text_of(now()),
        )
