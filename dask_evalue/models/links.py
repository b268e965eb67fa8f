"""Links as plain data, so that a saved result can predict without running stored code."""

from collections.abc import Mapping
from typing import Any

from dask_evalue.arrays import Array
from dask_evalue.warning_filters import filters_kept

_SETTINGS = {"Power": "power", "NegativeBinomial": "alpha"}
_PLAIN = (
    *("Identity", "Log", "LogC", "Logit", "Probit", "Cauchy", "CLogLog", "LogLog"),
    *("Sqrt", "InversePower", "InverseSquared"),
)


def describe_link(link: Any) -> dict[str, float | str] | None:
    """None for a link that is not one of statsmodels' own."""
    name = type(link).__name__
    if not type(link).__module__.startswith("statsmodels"):
        return None
    if name in _SETTINGS:
        return {"name": name, _SETTINGS[name]: float(getattr(link, _SETTINGS[name]))}
    return {"name": name} if name in _PLAIN else None


def inverse_link(description: Mapping[str, Any], eta: Array) -> Array:
    name = description["name"]
    if name == "Identity":
        return eta
    if name not in (*_PLAIN, *_SETTINGS):
        raise ValueError(f"The link must be one of statsmodels' own, but it is {name!r}.")
    with filters_kept():
        from statsmodels.genmod.families import links

    settings = [description[_SETTINGS[name]]] if name in _SETTINGS else []
    return getattr(links, name)(*settings).inverse(eta)
