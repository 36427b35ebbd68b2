"""Dates in the spellings that people and statistical programs use."""

import datetime as dt
import re

MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_MONTH = "(?:" + "|".join(MONTHS) + r")[a-z]{0,6}\.?"
_TIME = r"(?:[ T:]+[0-9]{1,2}:[0-9]{2}(?::[0-9]{2}(?:\.[0-9]+)?)? ?(?:[ap]m|z|utc)?)?"
_DAY = "(?:0?[1-9]|[12][0-9]|3[01])"
_LOW, _HIGH = "(?:0?[1-9]|1[0-2])", "(?:1[3-9]|2[0-9]|3[01])"
_TIME_PARTS = re.compile(r"[ t:]+([0-9]{1,2}):([0-9]{2})(?::([0-9.]+))? ?([ap]m|z|utc)?$")


def date_forms(short_years: bool) -> dict[str, str]:
    """Patterns by what they say of the order. Years such as 24 leave the century open."""
    # Databases write the years 0001 and 9999 for "from the start" and "until further notice".
    full = "(?:[12][0-9]{3}|0001|9999)"
    year = f"(?:[0-9]{{2}}|{full})" if short_years else full
    iso = "(?:0[1-9]|[1-9][0-9])[0-9]{2}-(?:0[1-9]|1[0-2])-(?:0[1-9]|[12][0-9]|3[01])"
    named = f"{_DAY}[-/. ]*{_MONTH}[-/, ]*{year}|{_MONTH} ?{_DAY},? {year}"
    forms = {
        "date": f"{full}[-/.]{_LOW}[-/.]{_DAY}|{iso}|{named}",
        "dmy": rf"{_HIGH}[-/.]{_LOW}[-/.]{year}|{_LOW}\.{_LOW}\.{year}",
        "mdy": f"{_LOW}[-/.]{_HIGH}[-/.]{year}",
        "dmy or mdy": f"{_LOW}[-/]{_LOW}[-/]{year}",
    }
    return {form: f"(?:{pattern}){_TIME}" for form, pattern in forms.items()}


def parse_date(word: str, order: str | None) -> dt.datetime:
    """A word that has one of the forms. ValueError if there is no such day."""
    word, time = word.lower(), dt.timedelta()
    if clock := _TIME_PARTS.search(word):
        hour, half = int(clock[1]), clock[4]
        if hour > 24 or int(clock[2]) > 59 or float(clock[3] or 0) >= 61:
            raise ValueError(f"{word!r} has no time of day")
        hour = hour % 12 + 12 * (half == "pm") if half in ("am", "pm") else hour
        time = dt.timedelta(hours=hour, minutes=int(clock[2]), seconds=float(clock[3] or 0))
        word = word[: clock.start()]
    parts = re.findall("[0-9]+", word)
    if name := re.search("[a-z]{3}", word):
        (day, year), month = parts, MONTHS.index(name[0]) + 1
    elif len(parts[0]) == 4:
        year, month, day = parts
    else:
        day, month, year = (parts[1], parts[0], parts[2]) if order == "mdy" else parts
    century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
    return dt.datetime(century + int(year), int(month), int(day)) + time


def as_date(code: object) -> dt.date | None:
    """A date, or text such as 1900-01-01, as a date. Anything else gives None."""
    if isinstance(code, dt.date):
        return code
    try:
        return dt.datetime.fromisoformat(str(code)) if "-" in str(code) else None
    except ValueError:
        return None
