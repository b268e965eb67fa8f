"""What a user can say about a CSV file that the file does not say itself."""

import codecs
import os
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

_DELIMITER_NAMES = {"\\t": "\t", "tab": "\t", "space": " "}


@dataclass(frozen=True)
class CSV:
    """Delimited text, with settings for what cannot be told from the file.

    Parameters
    ----------
    path
        A path, glob or URL, or a list of them.
    encoding
        The name of a code page, such as ``"cp1252"``. UTF-8, -16 and -32 need none.
    delimiter
        The character between fields. ``" "`` stands for any run of spaces and tabs.
    decimal
        The decimal mark, ``"."`` or ``","``.
    thousands
        The mark between groups of three digits.
    skip_rows
        The number of lines above the header.
    text
        Columns to read as text, whatever they look like.

    Examples
    --------
    >>> data.to_csv("rain.txt", sep=";", decimal=",", index=False)
    >>> de.select("rain ~ .", de.CSV("rain.txt", decimal=",")).selected
    ['enso']
    """

    path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
    _: KW_ONLY
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    skip_rows: int | None = None
    text: Sequence[str] = ()

    def __post_init__(self) -> None:
        text = (self.text,) if isinstance(self.text, str) else tuple(self.text)
        object.__setattr__(self, "text", text)
        if self.delimiter in _DELIMITER_NAMES:
            object.__setattr__(self, "delimiter", _DELIMITER_NAMES[self.delimiter])
        mark = self.delimiter
        if mark is not None and (len(mark) != 1 or not mark.isascii() or mark in '"\r\n'):
            raise ValueError(f"delimiter must be one ASCII character, such as ';', not {mark!r}.")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if self.thousands not in (None, ".", ",", " ", "'"):
            raise ValueError(f"""thousands must be '.', ',', ' ' or "'", not {self.thousands!r}.""")
        if self.decimal and self.decimal == self.thousands:
            raise ValueError(f"decimal and thousands must differ, but both are {self.decimal!r}.")
        rows = self.skip_rows
        if rows is not None and (not isinstance(rows, int) or rows < 0):
            raise ValueError(f"skip_rows must be a count of lines, 0 or more, not {rows!r}.")
        if self.encoding is not None:
            try:
                codecs.lookup(self.encoding)
            except LookupError:
                raise ValueError(
                    f"encoding must name a codec, such as 'cp1252', not {self.encoding!r}."
                ) from None


def setting(name: str, value: object) -> str:
    """How to give a setting, in Python and to the command, for a message."""
    typed = value[0] if isinstance(value, list) else value
    return f"de.CSV(path, {name}={value!r}) or --{name.replace('_', '-')} {typed!r}"
