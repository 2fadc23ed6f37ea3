"""Moments as people type them: a tid, a date, a time of day, or a duration back from now.

What could mean two things raises `ValueError`, since a wrong guess would make a pack drop history.
"""

import calendar
import re
import unicodedata
import zoneinfo
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo

from asyncdb._txn.moments import tid_of

EXAMPLES = "Write a duration such as 7d or '2 hours ago', a time such as '2026-03-01 14:30', or a tid."
ZONE_EXAMPLES = "Write UTC, an offset such as +02:00, or a name such as Europe/Oslo."
TID_DIGITS = 16
SECONDS = {
    **dict.fromkeys(["s", "sec", "secs", "second", "seconds"], 1),
    **dict.fromkeys(["m", "min", "mins", "minute", "minutes"], 60),
    **dict.fromkeys(["h", "hr", "hrs", "hour", "hours"], 3600),
    **dict.fromkeys(["d", "day", "days"], 86_400),
    **dict.fromkeys(["w", "wk", "wks", "week", "weeks"], 7 * 86_400),
}
MONTHS = {
    **dict.fromkeys(["mo", "month", "months"], 1),
    **dict.fromkeys(["y", "yr", "yrs", "year", "years"], 12),
}
TERM = r"([0-9]+(?:\.[0-9]+)?|an?(?= )) ?([a-z]++)"
DURATION = re.compile(rf"((?:{TERM}(?:,? and |, ?| )?)+?)(?: ago)?")
AMOUNT = r"([0-9]+(?:[.,][0-9]+)?)"
ISO_DURATION = re.compile(
    rf"p(?:{AMOUNT}y)?(?:{AMOUNT}m)?(?:{AMOUNT}w)?(?:{AMOUNT}d)?"
    rf"(?:t(?=[0-9])(?:{AMOUNT}h)?(?:{AMOUNT}m)?(?:{AMOUNT}s)?)?(?: ago)?"
)
ISO_UNITS = ("y", "mo", "w", "d", "h", "min", "s")
# As `date -d` and git take it. Git's raw form has an offset after it, which changes nothing.
UNIX_TIME = re.compile(r"@([0-9]+)(?:\.([0-9]+))?(?: [+-][0-9]{4})?")
GIT_LABEL = re.compile(r"^(?:author|commit)?date: ")
# JavaScript and mail name the zone again after its offset. Anything else in parentheses has a meaning.
ZONE_LABEL = re.compile(
    r"(:[0-9]{2} ?(?:(?:gmt|utc)?[+-][0-9:]+|gmt|utc|z)) \((?:[a-z ]+ time|[a-z]{3,5})\)$"
)
CLOCK = re.compile(
    r"(?:^(?:at )?|,? at |,? |(?<=[0-9])t)(?P<hour>[0-9]{1,2})"
    r"(?::(?P<minute>[0-9]{2})(?::(?P<second>[0-9]{2})(?:[.,](?P<fraction>[0-9]+))?)?|(?= ?[ap]\.?m))"
    r"(?: ?(?P<half>[ap])\.?m\b\.?)?(?![0-9:.])"
)
UTC_NAMES = ("z", "utc", "gmt")
OFFSET = re.compile(r"(?:utc|gmt)?([+-])([0-9]{1,2}):?([0-5][0-9])?")
ZONE = re.compile(r"[a-z]*[+-][0-9:]+|[a-z]+(?:/[a-z][a-z0-9_+-]*)*")
WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
WEEKDAY = re.compile(r"^(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?,? ")
DATE_WORD = re.compile(
    "today|yesterday|of|on|(?:mon|tue|wed|thu|fri|sat|sun|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
)
DATE_FORMS = ("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y")
LONGEST = 100
HALF_A_YEAR = timedelta(days=180)


def tid_from(typed: str, now: datetime) -> int:
    """`now` is aware. A time without a zone is in the local one."""
    text = " ".join(unicodedata.normalize("NFKC", typed).lower().split())
    if len(text) > LONGEST:
        raise ValueError(f"that is too long to be a time. {EXAMPLES}")
    if any(unicodedata.category(each) == "No" for each in typed):
        raise ValueError(f"{typed!r} has a power or a fraction sign. Write the number in plain digits.")
    if re.fullmatch(f"[0-9]{{{TID_DIGITS}}}", text):
        return int(text)
    if unix := UNIX_TIME.fullmatch(text):
        if len(unix[1]) > TID_DIGITS - 6:
            raise ValueError(f"after @ come Unix seconds, and {unix[1]} has too many digits for those.")
        return int(unix[1]) * 10**6 + _microseconds(unix[2])
    text = ZONE_LABEL.sub(r"\1", GIT_LABEL.sub("", text))
    if DURATION.fullmatch(text) and re.search(r"[0-9] ?M(?![A-Za-z])", typed) and not typed.isupper():
        raise ValueError(f"the M in {typed!r} could be minutes or months. Write min or mo.")
    try:
        return tid_of(now if text in ("now", "0") else _ago(text, now) or _point(text, now), "moment")
    except OverflowError:
        raise ValueError(f"{typed!r} is beyond the calendar.") from None


def _terms(text: str) -> list[tuple[str, str]]:
    """The numbers and units of a duration."""
    if iso := ISO_DURATION.fullmatch(text):
        amounts = zip(iso.groups(), ISO_UNITS, strict=True)
        return [(number.replace(",", "."), unit) for number, unit in amounts if number]
    duration = DURATION.fullmatch(text)
    return re.findall(TERM, duration[1]) if duration else []


def _ago(text: str, now: datetime) -> datetime | None:
    terms = _terms(text)
    units = {unit for _, unit in terms}
    if not units or not units <= SECONDS.keys() | MONTHS.keys():
        return None
    if "m" in units and not _means_minutes([unit for _, unit in terms]):
        raise ValueError(f"the m in {text!r} could be minutes or months. Write min or mo.")
    seconds = months = 0.0
    for number, unit in terms:
        if re.fullmatch(r"[1-9][0-9]{0,2}\.[0-9]{3}", number) and SECONDS.get(unit) != 1:
            raise ValueError(f"{number} could have a fraction or thousands. Write it without the separator.")
        amount = 1 if number.isalpha() else float(number)
        seconds += amount * SECONDS.get(unit, 0)
        months += amount * MONTHS.get(unit, 0)
    if months % 1:
        raise ValueError(f"months differ in length, so {text!r} is not exact. Write it in days.")
    year, month = divmod(now.year * 12 + now.month - 1 - int(months), 12)
    if year < 1:
        raise OverflowError
    day = min(now.day, calendar.monthrange(year, month + 1)[1])
    return now.replace(year=year, month=month + 1, day=day) - timedelta(seconds=seconds)


def _means_minutes(units: list[str]) -> bool:
    """An m does beside hours or seconds, unless it stands where months would, as in 1y 2m 3d 4h."""
    before, after = units[: units.index("m")], units[units.index("m") + 1 :]
    if (before and MONTHS.get(before[-1]) == 12) or any(SECONDS.get(unit, 0) > 3600 for unit in after):
        return False
    return any(SECONDS.get(unit) in (1, 3600) for unit in units)


def _point(text: str, now: datetime) -> datetime:
    """The date may stand before the time of day, after it, or around it as `date` prints it."""
    clock = CLOCK.search(text)
    before, after = (text[: clock.start()], text[clock.end() :]) if clock else ("", text)
    date_words, zone_words = before.split(), []
    for word in re.findall(r"[^ ,\[\]()]+", after):
        # With no time of day, a stray word is more likely a misspelt date or unit than a zone.
        is_zone = ZONE.fullmatch(word) and (clock or "/" in word or word in UTC_NAMES)
        if is_zone and ("/" in word or not DATE_WORD.fullmatch(word)):
            zone_words.append(word)
        elif word != "on":
            date_words.append(word)
    zones = [_zone(word, now) for word in zone_words]
    zone = zones[0] if zones else None
    if not clock and not date_words:
        raise ValueError(f"{text!r} is no duration, and no date with a year. {EXAMPLES}")
    day = _day(" ".join(date_words), now.astimezone(zone).date(), text)
    if zones and day < now.date() - 2 * HALF_A_YEAR:
        # An abbreviation may have meant another offset then, as MSK did.
        zones = [_zone(word, datetime.combine(day + HALF_A_YEAR, time(), UTC)) for word in zone_words]
        zone = zones[0]
    moment = _in_zone(datetime.combine(day, _time(clock) if clock else time()), zone)
    if any(moment.astimezone(other).utcoffset() != moment.utcoffset() for other in zones[1:]):
        raise ValueError(f"{text!r} names zones that differ at that time. Keep one.")
    return moment


def _in_zone(naive: datetime, zone: tzinfo | None) -> datetime:
    """Without a zone, it is in the local one."""
    both = (naive.replace(tzinfo=zone, fold=fold).astimezone(UTC) for fold in (0, 1))
    first, second = (moment.astimezone(zone) for moment in both)
    if first.utcoffset() != second.utcoffset():
        what = "came twice" if first.replace(tzinfo=None) == naive else "was skipped"
        raise ValueError(f"{naive} {what} when the clocks changed. Add an offset: {first:%z} or {second:%z}.")
    return first


def _day(text: str, today: date, whole: str) -> date:
    if text in ("today", "yesterday", ""):
        return today - timedelta(days=text == "yesterday")
    if re.fullmatch("(19|20)[0-9]{6}", text):
        text = f"{text[:4]} {text[4:6]} {text[6:]}"
    elif re.fullmatch("[0-9.]*[0-9]", text) and text.count(".") < 2:
        remedy = f"For Unix seconds, write @{text}." if re.match(r"[0-9]{10}(\.|$)", text) else EXAMPLES
        raise ValueError(f"{whole!r} has no unit, and a tid has {TID_DIGITS} digits. {remedy}")
    words = re.sub(r"(?<=[0-9])(st|nd|rd|th)\b( of)?", "", WEEKDAY.sub("", text))
    words = " ".join(re.split(r"[-/., ]+", words)).strip()
    days = set()
    for form in DATE_FORMS:
        with suppress(ValueError):
            days.add(datetime.strptime(words, form).date())
    if len(days) > 1:
        raise ValueError(f"{text!r} could be {min(days)} or {max(days)}. Write one of those.")
    if days:
        day = days.pop()
        if WEEKDAY.match(text) and text[:3] != WEEKDAYS[day.weekday()]:
            raise ValueError(f"{day} is a {day:%A}, but {whole!r} names another day. Correct one of them.")
        return day
    if re.fullmatch("[0-9]{1,2} [0-9]{1,2}( [0-9]{2})?", words):
        raise ValueError(f"{text!r} does not tell day, month and year apart. Write it like {today}.")
    raise ValueError(f"{whole!r} is no duration, and no date with a year. {EXAMPLES}")


def _time(clock: re.Match[str]) -> time:
    hour, minute, second = (int(clock[name] or 0) for name in ("hour", "minute", "second"))
    if minute > 59 or second > 59 or not (1 <= hour <= 12 if clock["half"] else hour < 24):
        raise ValueError(f"{clock[0].lstrip(', at')!r} is no time of day.")
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"] == "p")
    return time(hour, minute, second, _microseconds(clock["fraction"]))


def _microseconds(fraction: str | None) -> int:
    return int((fraction or "")[:6].ljust(6, "0"))


def _zone(word: str, now: datetime) -> tzinfo:
    if word in UTC_NAMES:
        return UTC
    if (offset := OFFSET.fullmatch(word)) and int(offset[2]) <= (14 if offset[1] == "+" else 12):
        return timezone(int(offset[1] + "1") * timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0)))
    names = {name.lower(): name for name in zoneinfo.available_timezones()}
    if "/" not in word:
        # `date` prints the local zone's abbreviation, so that meaning comes first.
        offsets = _offsets(word, [None], now) or _offsets(word, map(zoneinfo.ZoneInfo, names.values()), now)
        if len(offsets) == 1:
            return timezone(offsets.pop())
        if offsets:
            raise ValueError(f"{word.upper()} does not name one offset everywhere. {ZONE_EXAMPLES}")
    if word not in names:
        raise ValueError(f"{word!r} is no time zone that this machine knows. {ZONE_EXAMPLES}")
    return zoneinfo.ZoneInfo(names[word])


def _offsets(abbreviation: str, zones: Iterable[tzinfo | None], now: datetime) -> set[timedelta]:
    """What it has stood for in those zones, in any season of the past year."""
    moments = [(now - timedelta(days)).astimezone(zone) for zone in zones for days in range(0, 365, 30)]
    return {each.utcoffset() or timedelta() for each in moments if f"{each:%Z}".lower() == abbreviation}
