"""Dates as loggers and spreadsheets write them. What could mean two things is refused."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, timedelta, timezone, tzinfo
from typing import Any, NamedTuple

import numpy as np

from wsld_mpi.case.table import Table
from wsld_mpi.errors import InputError
from wsld_mpi.grid import Array
from wsld_mpi.labels import SECONDS, Clock

DATE_ORDERS = ("dmy", "mdy", "ymd")
ONE_ZONE = "give the dates in UTC, or with offsets as in 2024-03-31T14:30+02:00"
# How the months' names begin in English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTHS = (
    *("jan|jän|ene|gen", "f[eé][bv]", "mar(?!r)|mär|mrz|mrt|maa", "a[pvb]r", "ma[yig]|mei"),
    *("jun|juin|giu", "jul|juil|lug", "aug|ao[uû]|ago", "se[pt]", "o[cktu]t", "nov", "d[eéi][cz]"),
)
_WORD = r"[^\W\d_]{3,}"
_NUMERIC_DAY = re.compile(r"([0-9]{1,4})([-/.]) ?([0-9]{1,2})\2 ?([0-9]{1,4})\.?")
_WORDED_DAYS = [
    re.compile(rf"(?:[^\W\d_]{{2,}}\.?,? )?{layout}")  # after a weekday
    for layout in (
        rf"(?P<d>[0-9]{{1,2}})[-/. ]*(?P<m>{_WORD})[-/., ]*(?P<y>[0-9]{{4}}|[0-9]{{2}})",
        rf"(?P<m>{_WORD})[-/. ]+(?P<d>[0-9]{{1,2}})(?:st|nd|rd|th)?[-/, ]+(?P<y>[0-9]{{4}})",
        rf"(?P<y>[0-9]{{4}})[-/. ]+(?P<m>{_WORD})[-/. ]+(?P<d>[0-9]{{1,2}})",
    )
]
_OFFSET = r"(?P<sign>[-+])(?P<zone_h>[01]?[0-9])(?::?(?P<zone_m>[0-5][0-9]))?"
_CLOCK = re.compile(
    r"(?<![0-9:])(?P<h>[0-9]{1,3}):(?P<m>[0-5][0-9])(?::(?P<s>[0-5][0-9](?:[.,][0-9]+)?))?"
    r" ?(?:(?P<half>[ap])\.? ?m\.?)? ?"
    rf"(?:(?P<utc>z|utc|gmt)|(?P<name>[a-z]{{1,4}}t|mes?z|msk|[a-z]+/[a-z_]+))?(?:{_OFFSET})?$"
)
# As UDUNITS reads it. cftime would drop in silence whatever it does not expect.
_SINCE = re.compile(
    r"(\w+) since (\d{1,4})(?:-?(\d\d?)(?:-?(\d\d?))?)?"
    r"(?:[-_t: ](\d\d?)(?::?(\d\d?)(?::?(\d\d?(?:\.\d*)?))?)?)?"
    rf"(?: ?\(?(?:z|utc?|gmt)\)?)?(?: ?{_OFFSET}| 0[0:]*)?"
)
_OTHER_UNITS = {"nanosecond": (1e-3, "microseconds"), "week": (7, "days")}  # than cftime's
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:t?(\d\d)(\d\d)(\d\d)?(z)?)?", re.ASCII)
_EAST_ASIAN = str.maketrans({"年": "-", "月": "-", "日": None})
_MOST_ZONES = 2  # winter's and summer's
_LAST_SHORT_YEAR = 68  # as in POSIX: 68 is 2068, and 69 is 1969


@dataclass(frozen=True)
class Dates:
    first: datetime | None  # None where there are only durations
    seconds: Array  # since `first`

    @classmethod
    def of_array(cls, values: Array, zone: tzinfo = timezone.utc) -> "Dates":
        """From datetime64, which is UTC where it has a zone at all, or timedelta64."""
        if values.dtype.kind == "m":
            return cls(None, values / np.timedelta64(1, "s"))
        if np.isnat(values).any():
            raise InputError("one of its dates is missing")
        first = values.min().astype("datetime64[us]")
        seconds = (values - first) / np.timedelta64(1, "s")
        return cls(first.item().replace(tzinfo=timezone.utc).astimezone(zone), seconds)

    def on_clock(self, unit: str, origin: datetime | None) -> Array:
        """An origin with no zone is in that of the first date."""
        if origin is None:
            return self.seconds / SECONDS[unit]
        if self.first is None:
            raise InputError("origin: the times have no dates")
        if origin.tzinfo and not self.first.tzinfo:
            raise InputError("origin: has a time zone, but the file's dates have none")
        zone = self.first.tzinfo
        if zone and not origin.tzinfo:  # only pytz's own method knows its summer time
            origin = getattr(zone, "localize", lambda day: day.replace(tzinfo=zone))(origin)
        # Within one zone, Python subtracts the times on the wall.
        lead = self.first - (origin.astimezone(timezone.utc) if zone else origin)
        return (self.seconds + lead.total_seconds()) / SECONDS[unit]


class Stamp(NamedTuple):
    day: tuple[str, str, str] | None  # in the order written; year first if the month has a name
    seconds: float | None  # of the day
    zone: int | None = None  # seconds ahead of UTC
    name: str | None = None  # of its zone. It gives no offset: CST and IST each have several

    @property
    def kind(self) -> tuple[bool, bool]:
        """Spreadsheets leave out midnight, so a missing time of day is no other kind."""
        return self.day is None, self.zone is None


def split_stamp(text: str) -> Stamp | None:
    """A date, a time of day, or both. None if the text is neither."""
    text = " ".join(text.lower().translate(_EAST_ASIAN).split())
    if compact := _COMPACT.fullmatch(text):
        text = "{}-{}-{} {}:{}:{}".format(*compact.groups("00")) + (compact[7] or "")
    clock = _CLOCK.search(text)
    rest = re.sub(r"(?<=[0-9])t$", "", text[: clock.start()]).rstrip(", _") if clock else text
    day = _split_day(rest)
    if clock is None or (rest and day is None):
        return Stamp(day, None) if day else None
    hours, zone = int(clock["h"]), _offset(clock) if clock["utc"] or clock["sign"] else None
    if hours > (12 if clock["half"] else 24 if day else hours) or (clock["name"] and not day):
        return None
    if clock["half"]:
        hours = hours % 12 + 12 * (clock["half"] == "p")
    seconds = float((clock["s"] or "0").replace(",", "."))
    return Stamp(day, 3600 * hours + 60 * int(clock["m"]) + seconds, zone, clock["name"])


def read_dates(cells: Sequence[tuple[int, str]], order: str, is_elapsed: bool = False) -> Dates:
    """`order` is one of DATE_ORDERS, or empty. `is_elapsed`: 1:00:00 is no time of day."""
    stamps, zones, name = list[Stamp](), set[int | None](), None
    for number, text in cells:
        stamp = split_stamp(text)
        if stamp is None or (stamps and stamp.kind != stamps[0].kind):
            raise InputError(
                f"line {number}: {text[:40]!r} is not a date like the others, or like "
                "2024-03-31 14:30 or 2024-03-31T14:30+02:00"
            )
        name = name or stamp.name
        if stamp.zone is None and stamp.name not in (None, name):
            change = " to ".join(f'"{each}"'.upper() for each in (name, stamp.name))
            raise InputError(f"line {number}: the zone changes from {change}; {ONE_ZONE}")
        stamps.append(stamp)
        zones.add(stamp.zone)
        if len(zones) > _MOST_ZONES:
            raise InputError(
                f"line {number}: {text[:40]!r} has yet another offset from UTC; if it is an "
                "interval, give only its start"
            )
    seconds = np.array([(stamp.seconds or 0) - (stamp.zone or 0) for stamp in stamps], float)
    if stamps[0].day is None:
        if cells[0][1].count(":") < 2:
            raise InputError(
                f"line {cells[0][0]}: {cells[0][1]!r} may be hours and minutes, or minutes and "
                "seconds; write h:mm:ss"
            )
        return Dates(None, seconds if is_elapsed else seconds - seconds[0])
    days = _day_numbers([stamp.day for stamp in stamps if stamp.day], cells, order)
    first = datetime.fromordinal(days[0]) + timedelta(seconds=stamps[0].seconds or 0)
    if stamps[0].zone is not None:
        first = first.replace(tzinfo=timezone(timedelta(seconds=stamps[0].zone)))
    return Dates(first, SECONDS["d"] * (days - days[0]) + (seconds - seconds[0]))


def dates_since(values: Array, units: str, calendar: str) -> Dates:
    """Of a CF time coordinate, in the zone of its units. xarray has made datetime64 of its own."""
    found = _SINCE.fullmatch(" ".join(units.lower().split()))
    zone = timezone(timedelta(seconds=_offset(found) if found else 0))
    if values.dtype.kind in "Mm":
        return Dates.of_array(values, zone)
    import cftime  # slow to import, and seldom needed

    with suppress(ValueError, OverflowError):
        if found:
            factor, unit = _OTHER_UNITS.get(found[1].removesuffix("s"), (1, found[1]))
            since = "{}-{}-{} {}:{}:{}".format(*found.groups("1")[1:4], *found.groups("0")[4:7])
            # Python has no Julian dates, such as 1-1-1, so count from a date among the values.
            lead = np.floor(values.min() * factor)
            base = cftime.num2date(lead, f"{unit} since {since}", calendar)
            local = cftime.num2pydate(values * factor - lead, f"{unit} since {base!s}", calendar)
            return Dates.of_array(np.array(local - zone.utcoffset(None), "datetime64[us]"), zone)
    raise InputError(
        f"its times, in {units!r} of the calendar {calendar!r}, are no ordinary dates. Remove "
        "their units attribute, so that they are taken as t"
    )


def seconds_in(unit: str) -> int | None:
    spelled = {"second": "s", "sec": "s", "minute": "min", "hour": "h", "hr": "h", "day": "d"}
    unit = unit.strip().lower()
    return SECONDS.get(spelled.get(unit.removesuffix("s"), unit))


def date_order(given: Table) -> str:
    return given.choice("date_order", DATE_ORDERS) if "date_order" in given else ""


def as_case_times(
    found: Sequence[Any], given: Table, unit_key: str, known: Clock | None = None
) -> tuple[list[Array], Clock | None]:
    """Times of one file as t. By default they count on `known`, or from the first one's start."""
    if not isinstance(times := found[0], Dates):
        for key in (key for key in ("time_unit", "origin", "date_order") if key in given):
            raise given.refuse(
                key,
                f"is for dates, but the times are plain numbers such as {times.flat[0]:.10g}, "
                "taken as t. If they count a spreadsheet's days, save them formatted as dates",
            )
        return list(found), None
    unit = given.choice("time_unit", list(SECONDS)) if "time_unit" in given else None
    if known and unit not in (None, known.unit):
        raise InputError(f'time_unit: is "{unit}", but the case\'s own series has "{known.unit}"')
    if (unit := known.unit if known else unit) is None:
        raise InputError(
            f"its times are dates or durations, so add {unit_key}: the unit of the case's t"
        )
    origin = known.origin if known and times.first else None
    if "origin" in given:
        origin = given.read("origin", lambda raw: as_origin(raw, date_order(given)))
    clock = Clock(origin or times.first, unit, origin is not None) if times.first else None
    return [each.on_clock(unit, origin or times.first) for each in found], clock


def as_origin(raw: Any, order: str) -> datetime:
    if isinstance(raw, date):
        return raw if isinstance(raw, datetime) else datetime(raw.year, raw.month, raw.day)
    if (stamp := split_stamp(str(raw))) and stamp.name and stamp.zone is None:
        raise InputError(f'leave out "{stamp.name.upper()}": it is in the zone of the first date')
    with suppress(InputError):
        if first := read_dates([(0, str(raw))], order).first:
            return first
    raise InputError(f'expected a date such as "2024-03-31 14:30", not {str(raw)[:40]!r}')


def _offset(found: re.Match[str]) -> int:
    minutes = 60 * int(found["zone_h"] or 0) + int(found["zone_m"] or 0)
    return (-60 if found["sign"] == "-" else 60) * minutes


def _split_day(text: str) -> tuple[str, str, str] | None:
    if numeric := _NUMERIC_DAY.fullmatch(text):
        return numeric[1], numeric[3], numeric[4]
    for found in filter(None, (layout.fullmatch(text) for layout in _WORDED_DAYS)):
        for month, beginnings in enumerate(_MONTHS, 1):
            if re.match(beginnings, found["m"]):
                return str(_year(found["y"])), str(month), found["d"]
    return None


def _year(digits: str) -> int:
    year = int(digits)
    return year if len(digits) > 2 else year + (2000 if year <= _LAST_SHORT_YEAR else 1900)


def _day_number(day: tuple[str, str, str], order: str) -> int:
    """Zero where the calendar has no such day."""
    parts = dict(zip("ymd" if len(day[0]) == 4 else order, day, strict=True))
    try:
        found = date(_year(parts["y"]), int(parts["m"]), int(parts["d"]))
    except ValueError:
        return 0
    return found.toordinal() if len(parts["y"]) in (2, 4) else 0


def _day_numbers(
    days: list[tuple[str, str, str]], cells: Sequence[tuple[int, str]], order: str
) -> Array:
    readings = {}
    for each in [order] if order else DATE_ORDERS:
        known = {day: _day_number(day, each) for day in set(days)}
        readings[each] = np.array([known[day] for day in days])
    valid = {each: numbers for each, numbers in readings.items() if numbers.all()}
    if not valid:
        number, text = cells[max(int(np.argmin(numbers)) for numbers in readings.values())]
        raise InputError(f"line {number}: {text!r} is no day of the calendar, read like the others")
    # A short year seldom comes first, and read so by mistake, each day would last a year.
    spans = {each: np.ptp(numbers) for each, numbers in valid.items()}
    if len(valid) > 1 and "ymd" in valid and spans.pop("ymd") >= min(spans.values()):
        del valid["ymd"]
    chosen, *others = valid.values()
    if differ := [int(np.argmax(other != chosen)) for other in others if (other != chosen).any()]:
        number, text = cells[min(differ)]
        meanings = {"dmy": "day-first", "mdy": "month-first", "ymd": "year-first"}
        raise InputError(
            f"line {number}: the date {text!r} is ambiguous: it may be "
            f"{' or '.join(meanings[each] for each in valid)}. Add date_order = "
            + " or ".join(f'"{each}"' for each in valid)
        )
    return chosen
