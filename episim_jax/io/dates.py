"""Dates as people write them. A column is read as a whole, and one that can be read two ways is refused."""

import datetime as dt
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from episim_jax.errors import InputError

ORDERS = ("ymd", "dmy", "mdy")
# How each month's name begins in English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTHS = (
    "jan|ene|gen", "feb|fev", "mar|mrz|mrt|maa|maer", "apr|avr|abr", "may|mai|mag|mei", "jun|juin|giu",
    "jul|juil|lug", "aug|aou|ago", "sep|set", "oct|okt|ott|out", "nov", "dec|dez|dic",
)  # fmt: skip
_CLOCK = re.compile(
    r"(?:(?<=\d)t|[ ,]+)(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,]\d+)?)? ?([ap]m)? ?(?:z|utc|gmt|[+-]\d\d(?::?\d\d)?)?$"
)
_WEEKDAY = re.compile(r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|mo|di|mi|do|fr|sa|so)\.?,? ")


class Spelling(NamedTuple):
    """A cell that looks like a date: its day under each order that can read it, and its time of day."""

    readings: dict[str, dt.date]
    clock: dt.timedelta


def spell(cell: str | dt.date) -> Spelling | None:
    """None if the cell does not look like a date. One that does, but names no real day, has no readings."""
    if isinstance(cell, dt.date):
        moment = cell if isinstance(cell, dt.datetime) else dt.datetime.combine(cell, dt.time())
        return Spelling(dict.fromkeys(ORDERS, moment.date()), moment - moment.replace(hour=0, minute=0, second=0))
    text = "".join(c for c in unicodedata.normalize("NFKD", cell.casefold()) if not unicodedata.combining(c))
    text, clock = (" ".join(re.sub("[\u2010-\u2015\u2212年月]", "-", text).rstrip("日").split()), dt.timedelta())
    if match := _CLOCK.search(text):
        hours = int(match[1]) % 12 + 12 * (match[4] == "pm") if match[4] else int(match[1])
        text, clock = (
            text[: match.start()],
            dt.timedelta(hours=hours, minutes=int(match[2]), seconds=int(match[3] or 0)),
        )
    readings = _readings(_WEEKDAY.sub("", text))
    return None if readings is None else Spelling({order: day for order, day in readings.items() if day}, clock)


def _readings(text: str) -> dict[str, dt.date | None] | None:
    if match := re.fullmatch(r"(\d{4})-?w(\d\d?)", text):
        try:
            return dict.fromkeys(ORDERS, dt.date.fromisocalendar(int(match[1]), int(match[2]), 1))
        except ValueError:
            return {}
    if match := re.fullmatch(r"((?:1[6-9]|2[01])\d\d)(?:(\d\d)(\d\d)|[-/](\d\d))", text):
        return dict.fromkeys(ORDERS, _day(match[1], match[2] or match[4], match[3] or "1"))
    if match := re.fullmatch(r"(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{1,4})\.?", text):
        first, mark, second, third = match.groups()
        if len(first) == 4:
            return dict.fromkeys(ORDERS, _day(first, second, third))
        readings = {"dmy": _day(third, second, first), "mdy": _day(third, first, second)}
        if mark == "." and readings["dmy"]:  # by convention, dotted dates put the day first
            readings["usual"] = readings["dmy"]
        return readings | ({"ymd": _day(first, second, third)} if len(third) <= 2 and mark == "-" else {})
    words = [
        w for w in re.findall(r"[a-z]+|\d+", re.sub(r"(?<=\d)(st|nd|rd|th|er)\b", "", text)) if w not in ("de", "of")
    ]
    numbers, names = [w for w in words if w.isdigit()], [w for w in words if not w.isdigit()]
    months = [str(k) for k, starts in enumerate(_MONTHS, 1) if len(names) == 1 and re.match(starts, names[0])]
    if not months or not 1 <= len(numbers) <= 2 or (len(numbers) == 1 and len(numbers[0]) != 4):
        return None
    day, year = ("1", *numbers)[-2:]
    return dict.fromkeys(ORDERS, _day(day, months[0], year) if len(day) == 4 else _day(year, months[0], day))


def _day(year: str, month: str, day: str) -> dt.date | None:
    # Two-digit years follow the POSIX rule: 69 to 99 are in the 1900s.
    century = 0 if len(year) > 2 else 1900 if int(year) >= 69 else 2000
    try:
        return dt.date(century + int(year), int(month), int(day)) if len(year) in (2, 4) else None
    except ValueError:
        return None


def read_dates(spellings: Sequence[Spelling], places: Sequence[str], order: str | None) -> list[dt.datetime]:
    """The column under the one order that reads all of it. Times of day are kept only if a day has several."""
    possible = [order] if order else ["usual", *ORDERS]
    for spelling, place in zip(spellings, places, strict=True):
        if not (possible := [candidate for candidate in possible if candidate in spelling.readings]):
            how = f"with date_order={order!r}" if order else "in the same order as those above it"
            raise InputError(f"{place} is not a real date{' ' + how if spelling.readings else ''}")
    for spelling, place in zip(spellings, places, strict=True) if possible[0] != "usual" else ():
        if len(options := {spelling.readings[candidate]: candidate for candidate in possible}) > 1:
            choices = " or ".join(f'date_order="{candidate}" for {day:%d %B %Y}' for day, candidate in options.items())
            raise InputError(f"{place} is ambiguous in its order of day and month; pass {choices}")
    days = [dt.datetime.combine(spelling.readings[possible[0]], dt.time()) for spelling in spellings]
    return (
        days if len(set(days)) >= 0.75 * len(days) else [day + s.clock for day, s in zip(days, spellings, strict=True)]
    )
