"""The options that every entry point shares, checked once."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, fields, replace
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

import numpy as np

from dask_evalue.depth import DEPTHS
from dask_evalue.errors import listing
from dask_evalue.models.gev import GEV
from dask_evalue.models.quantile import Quantile
from dask_evalue.resampling.blb import BLB
from dask_evalue.resampling.subsampled import SDB, Moon
from dask_evalue.storage.access import access

PAPER = {"depth": "marginal", "drop": "zero", "search": "drop-one", "tau": "log"}
INDEPENDENT = {"time": None, "space": None}
SCHEMES = {"moon": Moon(), "blb": BLB(), "sdb": SDB()}
_CHOICES: dict[str, tuple[Any, ...]] = {
    "match": (None, "nearest", "linear"),
    "method": (None, "paper"),
    "drop": ("conditional", "zero"),
    "search": ("stepwise", "drop-one"),
    "tune": (None, "ebic", "cv", "holdout"),
    "screen": ("auto", "sis", "isis", "sirs", None),
    "refit": (False, True),
    "select_random": (False, True),
    "progress": (None, False, True),
}
_BY_RATE = {"tau": "auto", "tune": None, "search": "drop-one", "drop": "conditional"}
_ABOUT_THE_RUN = ("client", "progress", "checkpoint", "storage_options")


@dataclass(frozen=True)
class Options:
    family: Any = "gaussian"
    weights: Any = None
    offset: Any = None
    groups: Any = None
    time: Any = "auto"
    space: Any = "auto"
    subset: str | None = None
    keep: Sequence[str | int] = ()
    na_values: Mapping[str | None, Sequence[Any]] = field(default_factory=dict)
    match: str | None = None
    select_random: bool = False
    method: str | None = None
    depth: str | Callable[..., Any] = "mahalanobis"
    drop: str = "conditional"
    search: str = "stepwise"
    bootstrap: Any = "auto"
    refit: bool = False
    n_resamples: int = 1000
    random_state: int = 0
    tau: str | float | tuple[float, ...] = "auto"
    tune: str | None = None
    fdr: float | None = None
    fwer: float | None = None
    validation: Any = None
    screen: str | None = "auto"
    client: Any = None
    progress: bool | None = None
    checkpoint: str | os.PathLike[str] | None = None
    storage_options: Mapping[str, Any] | None = field(default=None, repr=False)

    @property
    def paper(self) -> bool:
        return self.method == "paper"

    @property
    def scheme(self) -> str:
        return getattr(self.bootstrap, "name", self.bootstrap)

    @property
    def roles(self) -> dict[str, Any]:
        """Those of weights, offset and groups that were given."""
        roles = {"weights": self.weights, "offset": self.offset, "groups": self.groups}
        return {role: value for role, value in roles.items() if value is not None}

    @property
    def axes(self) -> dict[str, Any]:
        """Any declared time, station, lat and lon, and None for a "time" or "space" that is off."""
        if self.space is None:
            space: dict[str, Any] = {"space": None}
        elif isinstance(self.space, tuple):
            space = dict(zip(("lat", "lon"), self.space, strict=True))
        else:
            space = {"station": self.space}
        declared = {"time": self.time} | space
        return {role: v for role, v in declared.items() if not (isinstance(v, str) and v == "auto")}

    @property
    def arrays(self) -> dict[str, Any]:
        """The roles and axes that came as arrays, not as names."""
        given = self.roles | self.axes
        return {role: v for role, v in given.items() if v is not None and not isinstance(v, str)}

    @property
    def follows_axes(self) -> bool:
        """Groups keep their meaning, unless an axis was declared beside them."""
        return self.groups is None or any(axis is not None for axis in self.axes.values())

    @property
    def rate(self) -> tuple[str, float] | None:
        """The error rate to hold, by name and level."""
        return ("fdr", self.fdr) if self.fdr else ("fwer", self.fwer) if self.fwer else None

    def access(self, data: Any = None) -> AbstractContextManager[None]:
        return access(self.storage_options, data, self.validation, self.checkpoint)

    def portable(self) -> "Options":
        """Without the client and the arrays, to send to the workers."""
        arrays: Any = {role if role in vars(self) else "space": "(array)" for role in self.arrays}
        return replace(self, client=None, storage_options=None, **arrays)

    def record(self) -> dict[str, Any]:
        """The options that decide the result, as JSON holds them."""
        chosen = {k: v for k, v in vars(self.portable()).items() if k not in _ABOUT_THE_RUN}
        chosen["na_values"] = [[column, list(codes)] for column, codes in self.na_values.items()]
        chosen["validation"] = None if self.validation is None else "(data)"
        return {name: _plain(value) for name, value in chosen.items()}


def check_options(given: Mapping[str, Any]) -> Options:
    known = [option.name for option in fields(Options)]
    for name in given.keys() - known:
        hint = "".join(f" Did you mean {close!r}?" for close in get_close_matches(name, known, 1))
        if name == "intercept":
            hint = " It is for arrays only: write '0 +' in a formula to leave the intercept out."
        raise TypeError(f"{name!r} is not an option here.{hint or f' Use {listing(known, 99)}.'}")
    defaults = vars(Options()) | (PAPER | INDEPENDENT if given.get("method") == "paper" else {})
    if rates := [name for name in ("fdr", "fwer") if given.get(name) is not None]:
        defaults |= _BY_RATE
    chosen: dict[str, Any] = defaults | dict(given)
    for name, choices in _CHOICES.items():
        _one_of(name, chosen[name], choices)
    if not callable(chosen["depth"]):
        _one_of("depth", chosen["depth"], tuple(DEPTHS), " or a function of (points, reference)")
    if not isinstance(chosen["bootstrap"], BLB | SDB | Moon):
        names = ("auto", "gamma", "normal", *SCHEMES)
        _one_of("bootstrap", chosen["bootstrap"], names, " or a BLB, SDB or Moon")
        chosen["bootstrap"] = SCHEMES.get(chosen["bootstrap"], chosen["bootstrap"])
    chosen["n_resamples"] = _whole("n_resamples", chosen["n_resamples"], least=20)
    chosen["random_state"] = _whole("random_state", chosen["random_state"], least=0)
    chosen["tau"] = _tau(chosen["tau"])
    chosen["space"] = _space(chosen["space"])
    chosen |= {name: _rate(name, chosen) for name in rates}
    chosen["keep"] = _as_tuple(chosen["keep"])
    codes = chosen["na_values"]
    codes = codes if isinstance(codes, Mapping) else {None: codes}
    chosen["na_values"] = {column: _codes(c) for column, c in codes.items() if _codes(c)}
    options = Options(**chosen)
    _check_together(options)
    return options


def _check_together(options: Options) -> None:
    if options.tune and not (isinstance(options.tau, tuple) or options.tau == "auto"):
        raise ValueError(
            f"tune={options.tune!r} chooses among values of tau, but tau is {options.tau!r}. "
            "Give a list of values, or leave tune out."
        )
    if (options.tune == "holdout") != (options.validation is not None):
        raise ValueError("tune='holdout' and validation=, the held-out data, must come together.")
    if options.refit and options.scheme not in ("auto", "gamma", "blb"):
        raise ValueError(
            f"refit=True needs a positive weight for every unit, which "
            f"bootstrap={options.scheme!r} does not draw. Use 'gamma' or 'blb'."
        )
    if options.refit and (options.tune or isinstance(options.tau, tuple)):
        raise ValueError(
            "refit=True draws its weights for one tau, so tau cannot be tuned. Tune without "
            "refit, then pass the result's tau."
        )
    if options.subset is not None and not isinstance(options.subset, str):
        raise TypeError(
            f"subset must be a condition such as \"season == 'DJF'\", not {type(options.subset)}."
        )
    if options.client is not None and not hasattr(options.client, "scheduler_info"):
        raise TypeError(f"client must be a distributed.Client, but it is {options.client!r}.")
    if options.checkpoint is not None and not isinstance(options.checkpoint, str | os.PathLike):
        raise TypeError(f"checkpoint must be a path, but it is {options.checkpoint!r}.")


def _space(space: Any) -> Any:
    pair = isinstance(space, tuple | list) and len(space) == 2
    if pair and all(isinstance(part, str) or np.ndim(part) for part in space):
        return tuple(space)
    if space is None or isinstance(space, str) or hasattr(space, "shape") or type(space) is list:
        return space
    raise ValueError(
        f"space must be 'auto', None, a pair (lat, lon) or the stations' labels, not {space!r}."
    )


def _rate(name: str, chosen: Mapping[str, Any]) -> float:
    level = chosen[name]
    if isinstance(level, bool) or not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ValueError(f"{name} must lie between 0 and 1, such as 0.05, but it is {level!r}.")
    rivals = _BY_RATE | {"fwer" if name == "fdr" else "fdr": None}
    for option in (option for option, value in rivals.items() if chosen[option] != value):
        raise ValueError(
            f"{name} sets the cut, for each term in the full model, so it cannot be combined with "
            f"{option}={chosen[option]!r}. Leave one of them out."
        )
    return float(level)


def _one_of(name: str, value: Any, choices: tuple[Any, ...], other: str = "") -> None:
    if not (value is None or isinstance(value, str | bool | np.bool_)) or value not in choices:
        raise ValueError(f"{name} must be one of {listing(choices)}{other}, but it is {value!r}.")


def _whole(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number from {least} up, but it is {value!r}.")
    return int(value)


def _tau(tau: Any) -> str | float | tuple[float, ...]:
    if isinstance(tau, str) and tau in ("auto", "log"):
        return tau
    values = _as_tuple(tau)
    numbers = all(isinstance(v, Real) and not isinstance(v, bool) for v in values)
    if not values or not numbers or not all(0 < v < np.inf for v in values):
        raise ValueError(
            f"tau must be 'auto', 'log', a positive number or a list of them, but it is {tau!r}."
        )
    return float(tau) if isinstance(tau, Real) else tuple(sorted(set(map(float, values))))


def _as_tuple(value: Any) -> tuple[Any, ...]:
    if value is None:
        return ()
    return tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)


def _codes(codes: Any) -> tuple[Any, ...]:
    """Text that spells a number stands for that number."""
    found: list[Any] = []
    for code in _as_tuple(codes):
        if not isinstance(code, str | Real):
            raise ValueError(f"na_values must hold numbers or strings, but it has {code!r}.")
        try:
            found += [float(code)] if np.isfinite(float(code)) else [str(code)]
        except ValueError:
            found.append(code)
    return tuple(found)


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    if isinstance(value, BLB | SDB | Moon):
        return {"name": value.name, **vars(value)}
    if isinstance(value, GEV | Quantile):
        return value.name
    return getattr(value, "__qualname__", type(value).__name__)
