"""Judge what the fields of a CSV column stand for, and convert them."""

import functools
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dask_evalue.io.csv.bytes import TextFile
from dask_evalue.io.csv.options import setting

ColumnType = Literal["number", "boolean", "date", "text"]

MISSING = frozenset({"", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>", "NaT"})
# In quotes, among labels, these are labels: NA is Namibia. Arrow nulls only the bare ones.
QUOTABLE = frozenset({"NA", "NULL", "null"})
OFFSET = r"(:\d\d(\.\d+)?) ?(Z|[-+]\d\d(:?\d\d)?)$"
_NULL = pa.scalar(None, pa.string())
_BOOLEANS = {"true": 1.0, "false": 0.0}
_SPACES = " '’\u00a0\u202f\u2009"  # marks between thousands that are never decimal marks
_EXPONENT = r"([eE][-+]?\d+)?"
_OTHER = {".": ",", ",": "."}
# Wider than what can be read, so that "12%" or "<0.5" is an error and not a level of a factor.
_NUMBER_LIKE = (
    rf"^[-+−(<>]? ?[$€£¥₹]? ?-?(\d+([.,{_SPACES}]\d{{2,3}})*([.,]\d*)?|[.,]\d+)([eEdD][-+]?\d+)?"
    r"[ \x{a0}]?[-%$€£)]?$|^[-+]?(?i:inf|infinity)$"
)
_ISO_DATE = r"^\d{4}(-\d\d|[-/]\d\d?[-/]\d\d?([T ]\d.*)?)$"
_MONTH = "(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE_LIKE = (
    rf"{_ISO_DATE}|^(\d\d?[-/.]\d\d?[-/.]\d{{4}}|\d\d?/\d\d?/\d\d|\d\d?[- ]{_MONTH}[- ]\d{{2,4}}"
    rf"|{_MONTH} \d\d?, \d{{4}})( \d\d?:.*)?$"
)
_DAYS = ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%Y", "%m-%d-%Y")
_NAMED_DAYS = ("%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%b %d, %Y", "%B %d, %Y")
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")


def trimmed(
    fields: pa.ChunkedArray, missing: frozenset[str], kept: frozenset[str] = frozenset()
) -> pa.Array:
    """The fields trimmed, and null where they are missing, unless they are exactly in `kept`."""
    raw = fields.cast(pa.string()).combine_chunks()
    values = pc.utf8_trim_whitespace(raw)
    absent = pc.is_in(values, _value_set(missing))
    if kept and absent.true_count:
        absent = pc.and_not(absent, pc.is_in(raw, _value_set(kept)))
    return pc.if_else(absent, _NULL, values) if absent.true_count else values


def infer_type(values: pa.Array) -> ColumnType | None:
    """What most of a sample's values are; None if there are none."""
    values = values.drop_null()
    if not len(values):
        return None
    # Compiling the patterns below for each of many thousand columns would take seconds.
    if _floats(values) is not None and not share(values, r"^0[0-9]+$|^[0-9]{16}"):
        return "number"
    distinct = values.unique()
    if share(values, _DATE_LIKE) > 0.5:
        return "date"
    if share(values, "^(?i:true|false)$") > 0.5:
        return "boolean"
    # A frequent code, such as T for a trace of rain, can outnumber the numbers.
    if share(values, _NUMBER_LIKE) < 0.5 and share(distinct, _NUMBER_LIKE) <= 0.7:
        return "text"
    padded = share(distinct, r"^0\d+$") and not share(distinct, r"^[-+]|\d[.,]\d")
    return "text" if padded or share(distinct, r"^\d{16,}$") > 0.5 else "number"


def decimal_mark(values: pa.Array) -> str | None:
    """The mark that more of the values can be read with, if they tell the two apart."""
    if not contains(values, ",") and not contains(values, "."):
        return None
    if _floats(values) is not None and share(values, r"\.(\d\d?|\d{4,})$"):
        return "."
    point, comma = (share(values, _number_pattern(mark)) for mark in ".,")
    return None if point == comma else "." if point > comma else ","


def date_formats(values: pa.Array) -> tuple[str, ...]:
    """The formats that fit all of a sample's dates: two if day and month cannot be told apart."""
    dates = values.unique().drop_null()
    dates = dates.filter(pc.match_substring_regex(dates, _DATE_LIKE))
    if share(dates, _ISO_DATE) > 0.5 or not len(dates):
        return ("ISO8601",)
    sample = dates.to_pylist()

    def fitting(days: Iterable[str]) -> list[str]:
        candidates = (day + clock for day in days for clock in _CLOCKS)
        plausible = (form for form in candidates if _dates(sample[:1], form).notna().all())
        return [form for form in plausible if _dates(sample, form).notna().all()]

    return tuple(fitting(_DAYS) or fitting(_NAMED_DAYS)[:1] or ["ISO8601"])


@dataclass(frozen=True)
class Converter:
    """Turns one file's fields of a column into values."""

    name: str
    type: ColumnType
    missing: frozenset[str]
    as_label: bool = False
    decimal: str | None = None  # None if the sample did not show it
    thousands: str | None = None
    formats: tuple[str, ...] = ()
    quotable: frozenset[str] = frozenset()
    local: bool = False  # give the time on the clock, and not in UTC

    def __call__(self, fields: pa.ChunkedArray, text: TextFile) -> np.ndarray | pd.Categorical:
        values = trimmed(fields, self.missing, self.quotable)
        wants_numbers = self.type == "number" and not self.as_label
        if wants_numbers and (numbers := self._plain_numbers(values)) is not None:
            return numbers.to_numpy(zero_copy_only=False)
        encoded = values.dictionary_encode()
        distinct, codes = encoded.dictionary, encoded.indices.fill_null(-1).to_numpy()
        if (garbled := _first(distinct, "\ufffd")) and text.encoding == "utf-8":
            raise text.encoding_error(garbled, f" in column {self.name!r}")
        if self.as_label or self.type == "text":
            return self._labels(distinct, codes)
        convert = {"number": self._numbers, "boolean": self._booleans, "date": self._dates}
        converted = convert[self.type](distinct, text.file.url)
        return pd.api.extensions.take(converted, codes, allow_fill=True)

    def _plain_numbers(self, values: pa.Array) -> pa.Array | None:
        """The numbers, by the quick way, unless one is written unusually or is no number."""
        if self.decimal == ".":
            return _floats(values)
        if contains(values, "."):
            return None
        return _floats(pc.replace_substring(values, ",", ".") if self.decimal else values)

    def _labels(self, distinct: pa.Array, codes: np.ndarray) -> pd.Categorical:
        if self.type == "number":  # a gap makes pandas write 1978 as 1978.0
            distinct = pc.replace_substring_regex(distinct, r"^(-?\d+)\.0$", r"\1")
        merged = distinct.dictionary_encode()
        codes = np.append(merged.indices.to_numpy(), -1)[codes]
        return pd.Categorical.from_codes(codes, pd.Index(merged.dictionary.to_pylist(), dtype="O"))

    def _numbers(self, distinct: pa.Array, url: str) -> np.ndarray:
        values = pc.replace_substring(distinct, "−", "-")
        decimal = self.decimal or decimal_mark(values)
        if decimal is None and (unclear := _first(values, r"^[-+]?\d+[.,]\d{3}$")):
            raise ValueError(
                f"Column {self.name!r} of {url} holds {unclear!r}, and nothing shows whether that "
                f"mark is for decimals or thousands. Say which with {setting('decimal', ',')}, "
                "or with '.'."
            )
        decimal = decimal or "."
        groups = _group_marks(decimal, self.thousands)
        numeric = pc.match_substring_regex(values, _number_pattern(decimal, self.thousands))
        plain = pc.replace_substring(pc.replace_substring_regex(values, groups, ""), decimal, ".")
        worded = pc.match_substring_regex(values, "^[-+]?(?i:inf|infinity|nan)$")
        self._refuse_invalid(distinct.filter(pc.invert(pc.or_(numeric, worded))), "numbers", url)
        return pc.utf8_ltrim(plain, "+").cast(pa.float64()).to_numpy(zero_copy_only=False)

    def _booleans(self, distinct: pa.Array, url: str) -> np.ndarray:
        booleans = np.array([_BOOLEANS.get(word.lower(), np.nan) for word in distinct.to_pylist()])
        self._refuse_invalid(distinct.filter(np.isnan(booleans)), "true and false", url)
        return booleans

    def _dates(self, distinct: pa.Array, url: str) -> np.ndarray:
        clocks = pc.replace_substring_regex(distinct, OFFSET, r"\1") if self.local else distinct
        words = clocks.to_pylist()
        if len(self.formats) > 1 and words:
            raise ValueError(
                f"Column {self.name!r} of {url} holds dates such as {words[0]!r}, which may have "
                "the day or the month first. Write them as 2024-02-01, or read them as labels "
                f"with {setting('text', [self.name])}."
            )
        dates = _dates(words, self.formats[0])
        if self.formats[0] == "ISO8601":  # pandas would take a code such as 9999 for a year
            shaped = pc.match_substring_regex(distinct, _ISO_DATE)
            dates = dates.where(shaped.to_numpy(zero_copy_only=False))
        self._refuse_invalid(distinct.filter(dates.isna()), "dates, best written 2024-02-01", url)
        return dates.tz_localize(None).as_unit("us").to_numpy()

    def _refuse_invalid(self, invalid: pa.Array, expected: str, url: str) -> None:
        if len(invalid):
            value = invalid[0].as_py()
            raise ValueError(
                f"Column {self.name!r} of {url} holds mostly {expected}, but also {value!r}, "
                f"which cannot be read as one. Correct it; or, if it means missing, pass "
                f"na_values={[value]!r}; or, if the column holds labels, use "
                f"{setting('text', [self.name])}."
            )


def _group_marks(decimal: str, thousands: str | None) -> str:
    marks = _SPACES if thousands in (" ", "'") else thousands or _OTHER[decimal] + _SPACES
    return f"[{marks}]"


def _number_pattern(decimal: str, thousands: str | None = None) -> str:
    """The pattern of a number. Groups have three digits, or two as in 1,00,000."""
    group, point = _group_marks(decimal, thousands), re.escape(decimal)
    whole = rf"\d+|[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d?({group}\d\d)+{group}\d{{3}}"
    return rf"^[-+]?(({whole})({point}\d*)?|{point}\d+){_EXPONENT}$"


@functools.lru_cache(64)
def _value_set(words: frozenset[str]) -> pa.Array:
    return pa.array(words, pa.string())


def _floats(values: pa.Array) -> pa.Array | None:
    try:
        return values.cast(pa.float64())
    except pa.ArrowInvalid:
        return None


def contains(values: pa.Array, mark: str) -> bool:
    return pc.match_substring(values, mark).true_count > 0


def share(values: pa.Array, pattern: str) -> float:
    return pc.mean(pc.match_substring_regex(values, pattern)).as_py() or 0.0


def _first(values: pa.Array, pattern: str) -> str | None:
    matches = values.filter(pc.match_substring_regex(values, pattern))
    return matches[0].as_py() if len(matches) else None


def _dates(words: list[str], form: str) -> pd.DatetimeIndex:
    return pd.to_datetime(words, format=form, errors="coerce", utc=True)
