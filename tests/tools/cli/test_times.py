import time
from datetime import UTC, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from asyncdb._tools.cli.times import tid_from
from asyncdb._tools.viewing.display import time_text
from asyncdb._txn.moments import time_of

NOW = datetime(2026, 3, 31, 12, tzinfo=UTC)
SPELLINGS = {
    "2026-03-31 12:00": ["now", "0", "0d", "14:00", "2pm", "today at 2 P.M.", "1774958400000000"],
    "2026-03-24 12:00": ["7d", "7 days", " 7\u00a0Days ago ", "1w", "a week ago", "168h", "7D", "P7D", "P1W"],
    "2026-03-31 10:30": [
        "1h30m",
        "1.5h",
        "90min",
        "1 hour and 30 minutes ago",
        "1h, 30 min",
        "5400s",
        "PT1H30M",
        "PT1,5H",
    ],
    "2026-02-28 12:00": ["1mo", "a month ago", "P1M"],
    "2025-03-31 12:00": ["1y", "12 months"],
    "2026-03-29 22:00": ["yesterday", "2026-03-30", "20260330", "30/3/2026", "3/30/2026", "30.03.2026"],
    "2026-01-01 23:00": [
        "2026/01/02",
        "2 Jan 2026",
        "Friday, January 2nd, 2026",
        "02-Jan-2026",
        "2026-01-02 12am",
    ],
    "2026-02-02 13:30": [
        "2026-02-02 14:30",
        "02/02/2026 2:30 PM",
        "2026-02-02T13:30Z",
        "2026-02-02T13:30:00.000+00:00",
        "2026-02-02 08:00:00 -0530",
        "2026-02-02 15:30 UTC+2",
        "Mon, 02 Feb 2026 13:30:00 GMT",
    ],
    "2012-03-01 10:30": ["2012-03-01 14:30 MSK"],
    "2025-10-26 00:30": ["2025-10-26 02:30 +02:00", "Sun Oct 26 02:30:00 CEST 2025"],
    "2025-10-26 01:30": ["Sun Oct 26 02:30:00 CET 2025", "2025-10-26T02:30+01:00[Europe/Oslo]"],
    "2026-03-30 13:00": [
        "3pm yesterday",
        "yesterday at 3pm",
        "3pm (yesterday)",
        "13:00 UTC (yesterday)",
        "at 15:00 on 30 March 2026",
        "3 pm, 2026-03-30",
    ],
    "2026-03-01 05:00": ["2026-03-01 America/New_York", "1 March 2026 14:00 asia/tokyo"],
    "2026-03-02 12:00": [
        "@1772452800",
        "@1772452800.000 +0100",
        "Mon Mar  2 13:00:00 CET 2026",
        "Mon Mar  2 12:00:00 UTC 2026",
        "Mon Mar  2 01:00:00 PM CET 2026",
        "Mon 02 Mar 2026 09:00:00 PM JST",
        "Mon  2 Mar 15:00:00 +03 2026",
        "Mon Mar 2 07:00:00 2026 -0500",
        "Date:   Mon Mar 2 13:00:00 2026 +0100",
        "Mon Mar 2 13:00:00 2026",
        "Mon Mar 02 2026 13:00:00 GMT+0100 (Central European Standard Time)",
        "Mon, 2 Mar 2026 06:00:00 -0600 (CST)",
        "2026-03-02 12:00 (UTC)",
        "2026-03-02 21:00 (JST)",
        "2026-03-02 7am (America/New_York)",
        "2026-03-02 7am America/Port-au-Prince",
        "2026-03-02 09:00 America/Argentina/Buenos_Aires",
        "2026-03-02 10:00 Etc/GMT+2",
    ],
}
REFUSALS = {
    "01/02/2026": "2026-01-02 or 2026-02-01",
    "01/02/26": "day, month and year",
    "1.500 days": "fraction or thousands",
    "P1,500D": "fraction or thousands",
    "6m": "minutes or months",
    "3M 2h": "minutes or months",
    "1y 2m 3d 4h": "minutes or months",
    "Mon Mar 1 2026": "is a Sunday",
    "7": "no unit",
    "1774958400": "16 digits. For Unix seconds, write @1774958400",
    "@1774958400000": "too many digits",
    "P": "no duration",
    "P1DT": "no duration",
    "UTC": "no duration",
    "10\u00b3 s": "plain digits",
    "sunset 2026-03-01": "no duration",
    "14:30 Europe/Olso": "no time zone",
    "3pm yesterday (Pacific Time)": "no time zone",
    "2026-03-01 (Pacific Time)": "no duration",
    "2 days (and three hours)": "no duration",
    "3pm tomorrow": "no time zone",
    "today 3pm yesterday": "no duration",
    "2026-02-02 14:30 +05:00 Europe/Oslo": "zones that differ",
    "2025-11-02 01:30 America/New_York": "came twice",
    "2026-03-08 02:30 America/New_York": "was skipped",
    "1.5 months": "in days",
    "1,5h": "no duration",
    "-7d": "no duration",
    "2026-02-02 14:30 CST": "one offset",
    "2025-10-26 02:30": "came twice",
    "2026-03-29 02:30": "was skipped",
    "2026-02-30": "no date",
    "2 Jan": "with a year",
    "25:00": "no time of day",
    "2026-03-01 14:30-15:30": "no time zone",
    "99999999999999999999d": "beyond the calendar",
    "9999y": "beyond the calendar",
    "1d" * 49 + "!": "no duration",
    "": "no duration",
}


@pytest.fixture(autouse=True, scope="module")
def central_european_time():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
        time.tzset()
        yield
    time.tzset()


@pytest.mark.parametrize("meant", SPELLINGS)
def test_a_moment_is_taken_as_people_type_it(meant):
    read = {typed: time_of(tid_from(typed, NOW)) for typed in SPELLINGS[meant]}
    assert read == dict.fromkeys(read, datetime.fromisoformat(meant + "Z"))


@pytest.mark.parametrize("typed", REFUSALS)
def test_an_unclear_moment_is_refused_with_the_reason(typed):
    with pytest.raises(ValueError, match=REFUSALS[typed]):
        tid_from(typed, NOW)


@given(st.integers(0, 4 * 10**15))
def test_a_printed_time_can_be_typed_back(tid):
    assert tid_from(time_text(tid), NOW) == tid - tid % 10**6
    assert tid_from(time_of(tid).isoformat(), NOW) == tid
