"""Physical units, as UDUNITS reads them. It is loaded only when spellings differ."""

import re
from typing import Any

# Spellings that are common in published files, and that UDUNITS misreads or rejects.
_SPELLINGS = {
    r"(deg(rees?)?[ _.]*|°)?(C|celsius)": "degC",
    r"(deg(rees?)?[ _.]*|°)?(F|fahrenheit)": "degF",
    r"deg(rees?)?[ _.]*(K|kelvin)": "K",
    r"mb": "mbar",
}


def parse(text: str) -> Any:
    """The `cf_units.Unit`, or None if the text is not one."""
    from cf_units import Unit, suppress_errors

    text = text.strip()
    text = next((u for form, u in _SPELLINGS.items() if re.fullmatch(form, text, re.I)), text)
    try:
        with suppress_errors():
            unit = Unit(text)
    except ValueError:
        return None
    return None if unit.is_unknown() or unit.is_no_unit() else unit


def same_units(first: str | None, second: str | None) -> bool:
    """Units that are not stated agree with any."""
    if not first or not second or first == second:
        return True
    a, b = parse(first), parse(second)
    if a is None or b is None:
        return first.casefold().split() == second.casefold().split()
    return bool(a == b)
