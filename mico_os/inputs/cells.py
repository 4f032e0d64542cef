"""What a table's cell holds: a number or a date in one of the ways that people write them, or text.

dateutil is not used: it takes `1.2.3`, `3-4` and `May` for dates, and is five times slower.
"""

import datetime
import math
import re
import unicodedata

import orjson

# The forms that the engine's strict_date_optional_time takes.
ISO_DATE = re.compile(
    r"\d{4}-(?:0[1-9]|1[0-2])-(?:0[1-9]|[12]\d|3[01])"
    r"(?:T(?:[01]\d|2[0-3]):[0-5]\d(?::[0-5]\d(?:\.\d{1,9})?)?(?:Z|[+-](?:0\d|1[0-4])(?::?[0-5]\d)?)?)?",
    re.ASCII,
)
CURRENCY = re.compile(
    r"(?:US|[RAC])?\$|[€£¥₹₩₽₺]|zł|Kč|(?<![A-Za-z])"
    r"(?:USD|EUR|GBP|CHF|JPY|CNY|CAD|AUD|NZD|INR|BRL|MXN|SEK|NOK|DKK|PLN|CZK|HUF|RUB|KRW|ZAR|SGD|HKD|AED|kr)(?![A-Za-z])"
)

_MISSING = {"n/a", "na", "nan", "null", "none", "nil", "-", "--", "–", "—", "?", "\\n", "tbd", "unknown"}
_MISSING |= {"inf", "-inf", "infinity", "-infinity", "0000-00-00", "0000-00-00 00:00:00"}
_SHEET_ERROR = re.compile(r"#[A-Z/0]{2,8}[!?]|#N/[AV]")
_INTEGER = re.compile(r"-?(?:0|[1-9]\d{0,17})", re.ASCII)
# Decimals that can be read only one way. Three places are left out: in 1.234 the point might separate thousands.
_PLAIN_DECIMAL = re.compile(r"-?(?:0|[1-9]\d{0,17})\.(?:\d\d?|\d{4,20})", re.ASCII)
# Digits that are no quantity: a leading zero, a phone number, or too many for a 64-bit integer.
_CODE = re.compile(r"0\d+|\+\d{7,}|\d{19,}", re.ASCII)
_PRICE = re.compile(rf"^(-?) ?(?:{CURRENCY.pattern}) *|(?:,-)? *(?:{CURRENCY.pattern})$")
_WITH_UNIT = re.compile(r"-?\d[\d.,]*(?: [^\W\d]{1,6}\.?| ?%)")
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:0|[1-9]\d*|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)(?:[{mark}]\d+)?|[{mark}]\d+)"
        r"(?:[eE][+-]?\d{1,3})?",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}
# As JSON writes it, or numpy, without commas. A field's samples are cut short, so the end may be missing.
_NUMBER_LIST = re.compile(r"\[\s*(?:-?\d[-+\d.,eE\s]*)?\]|\[\s*-?\d[-+\d.,eE\s]{150,}", re.ASCII)
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_MONTH_NUMBERS = {name[:size]: number for number, name in enumerate(_MONTHS, 1) for size in (3, 4, 9)}
_TIME = (
    r"(?:(?:T|,? +)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?P<fraction>\.\d{1,9})?)?"
    r" ?(?P<half>[AaPp][Mm])? ?(?P<zone>Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?)?"
)
_DATES = [
    re.compile(pattern + _TIME, re.ASCII)
    for pattern in (
        r"(?P<year>[12]\d{3}|9999)(?P<mark>[-/.])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)",
        r"(?P<first>\d\d?)(?P<mark>[-/.])(?P<next>\d\d?)(?P=mark)(?P<year>[12]\d{3})",
        r"(?P<first>\d\d?)(?P<mark>/)(?P<next>\d\d?)/(?P<year>\d\d)",
        r"(?P<day>\d\d?)\.?[- ](?P<month>[A-Za-z]{3,9})\.?[- ](?P<year>\d{4}|\d\d)",
        r"(?P<month>[A-Za-z]{3,9})\.? (?P<day>\d\d?),? (?P<year>\d{4})",
    )
]


def _bare_number(cell: str) -> str:
    if not cell.isascii():
        # Full-width digits and no-break spaces; NFKC alone would also turn 10² into 102.
        cell = re.sub("[\uff0b-\uff19\xa0\u202f\u2009]", lambda found: unicodedata.normalize("NFKC", found[0]), cell)
        cell = cell.replace("\u2212", "-")
    return _PRICE.sub(r"\1", cell)


def parse_number(cell: str, mark: str) -> int | float | None:
    if _INTEGER.fullmatch(cell):
        return int(cell)
    if mark == "." and _PLAIN_DECIMAL.fullmatch(cell):
        return float(cell)
    if len(cell) > 40 or not _NUMBER[mark].fullmatch(cell := _bare_number(cell)):
        return None
    whole, has_mark, rest = cell.partition(mark)
    digits = re.sub("[., '’]", "", whole) + ("." + rest if has_mark else "")
    if _INTEGER.fullmatch(digits.removeprefix("+")):
        return int(digits)
    if "e" in digits.lower() and not has_mark and not re.search("[eE][+-]", digits):
        return None  # a part number such as 123E4
    return number if math.isfinite(number := float(digits)) else None


def parse_number_list(cell: str) -> list[int | float] | None:
    if not _NUMBER_LIST.fullmatch(cell):
        return None
    if "," not in cell:
        cell = "[" + re.sub(r"\.(?!\d)", ".0", ",".join(cell[1:].replace("]", "").split())) + "]" * cell.endswith("]")
    try:
        return list(orjson.loads(cell))
    except orjson.JSONDecodeError:
        return None


def parse_date(cell: str, order: str) -> str | None:
    """The date in ISO form. `order` settles whether 01/02/2024 starts with the day."""
    found = next(filter(None, (pattern.fullmatch(cell) for pattern in _DATES)), None)
    if found is None:
        return None
    parts = found.groupdict()
    if "first" in parts:
        parts["day"], parts["month"] = found.group("first", "next") if order == "dmy" else found.group("next", "first")
    year = int(parts["year"])
    if len(parts["year"]) == 2:
        year += 2000 if year < 69 else 1900
    month = int(parts["month"]) if parts["month"].isdigit() else _MONTH_NUMBERS.get(parts["month"].lower(), 0)
    try:
        date = datetime.date(year, month, int(parts["day"])).isoformat()
    except ValueError:
        return None
    if parts["hour"]:
        hour = int(parts["hour"])
        if parts["half"]:
            hour = hour % 12 + 12 * (parts["half"].lower() == "pm")
        zone = "Z" if parts["zone"] in ("UTC", "GMT") else parts["zone"] or ""
        date += f"T{hour:02}:{parts['minute']}:{parts['second'] or '00'}{parts['fraction'] or ''}{zone}"
    return date if ISO_DATE.fullmatch(date) else None


def kind_of(cell: str) -> str:
    """The kind of a cell that is not empty.

    Numbers are "integer", or "." or "," after their decimal mark; ".?" (1.234) and ",?" (1,234) could have either.
    Dates are "date" where the order is plain, else "dmy", "mdy" or "d/m?". A list of numbers is "[integer]"
    or "[.]".
    """
    if _INTEGER.fullmatch(cell):
        return "integer"
    if _PLAIN_DECIMAL.fullmatch(cell):
        return "."
    if cell[0] == "[" and _NUMBER_LIST.fullmatch(cell):
        return "[.]" if re.search("[.eE]", cell) else "[integer]"
    if len(cell) > 40:
        return "text"
    lower = cell.lower()
    if lower in _MISSING or (cell[0] == "#" and _SHEET_ERROR.fullmatch(cell)):
        return "missing"
    if lower in ("true", "false"):
        return "boolean"
    if cell[0].isalpha() and lower[:3] not in _MONTH_NUMBERS and not CURRENCY.match(cell):
        return "text"
    if _CODE.fullmatch(cell):
        return "code"
    with_point, with_comma = parse_number(cell, "."), parse_number(cell, ",")
    if with_point is not None and with_comma is not None:
        if with_point == with_comma:
            return "integer" if isinstance(with_point, int) else "."
        return ("." if "." in cell else ",") + ("" if re.search(r"\de[+-]", lower) else "?")
    if with_point is not None or with_comma is not None:
        return "," if with_point is None else "."
    day_first, month_first = parse_date(cell, "dmy"), parse_date(cell, "mdy")
    if day_first and month_first:
        # Nobody writes the month first with dots.
        return "date" if day_first == month_first else "dmy" if "." in cell[:3] else "d/m?"
    if day_first or month_first:
        return "dmy" if day_first else "mdy"
    return "unit" if _WITH_UNIT.fullmatch(cell) else "text"
