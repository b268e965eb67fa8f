"""The options as callers see them: their types, their defaults in signatures, and their docs."""

import inspect
import os
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, TypedDict, TypeVar

from dask_evalue.options import Options
from dask_evalue.resampling.blb import BLB
from dask_evalue.resampling.subsampled import SDB, Moon

Function = TypeVar("Function", bound=Callable[..., Any])


class RuleOptions(TypedDict, total=False):
    groups: Any
    time: Any
    space: Any
    keep: str | int | Iterable[str | int] | None
    method: Literal["paper"] | None
    depth: str | Callable[[Any, Any], Any]
    drop: Literal["conditional", "zero"]
    search: Literal["stepwise", "drop-one"]
    bootstrap: str | BLB | SDB | Moon
    n_resamples: int
    random_state: int
    tau: Literal["auto", "log"] | float | Iterable[float]
    tune: Literal["ebic", "cv", "holdout"] | None
    fdr: float | None
    fwer: float | None
    client: Any
    progress: bool | None


class DataOptions(RuleOptions, total=False):
    family: Any
    weights: Any
    offset: Any
    subset: str | None
    na_values: Mapping[Any, Any] | Sequence[float | str] | float | str | None
    match: Literal["nearest", "linear"] | None
    select_random: bool
    refit: bool
    screen: Literal["auto", "sis", "isis", "sirs"] | None
    checkpoint: str | os.PathLike[str] | None
    storage_options: Mapping[str, Any] | None


class AllOptions(DataOptions, total=False):
    validation: Any


_DOCS = """\
family : str, Quantile, GEV, statsmodels family or norm, or Loss
    Such as "binomial", "poisson", "negative_binomial", "huber", "ordinal", "gev" or "cox".
weights : str or array
    Multiply each row's loss. A row of zero weight is left out.
offset : str or array
    Added to the linear predictor.
groups : str or array
    Labels of rows that are resampled together.
time : "auto", str, array or None
    Each row's date or step. "auto" is an archive's time, or a table's only date column or index.
space : "auto", (lat, lon), str, array or None
    Each row's place or station. "auto" is an archive's other axes, or a dated table's stations.
subset : str
    A condition, such as ``"season == 'DJF'"``, that chooses rows after lags and anomalies.
keep : str or list of str
    Terms to force in, with their main effects.
na_values : list or dict of lists
    Codes for missing, for every column or by column.
match : {None, "nearest", "linear"}
    How a grid's values reach the stations. `predict` does the same.
select_random : bool
    Whether to select among the random terms too.
method : {None, "paper"}
    "paper" changes the other defaults to those that give the paper's tables.
depth : {"mahalanobis", "projection", "halfspace", "marginal"} or callable
    How central a replicate is. A function takes ``(points, reference)``.
drop : {"conditional", "zero"}
    How a term is taken out of each replicate.
search : {"stepwise", "drop-one"}
    Which models are tried.
bootstrap : {"auto", "gamma", "normal", "moon", "blb", "sdb"}, BLB, SDB or Moon
    How replicates are drawn.
refit : bool
    Whether each replicate minimises its own weighted loss.
n_resamples : int
    Replicates in each of the two sets.
random_state : int
    The seed. Chunks and workers never change a draw.
tau : {"auto", "log"}, float or list of float
    The cloud's scale; larger selects fewer. A list is tuned over.
tune : {None, "ebic", "cv", "holdout"}
    How values of `tau` are compared.
fdr : float
    The false discovery rate to hold, in place of `tau` and `tune`.
fwer : float
    The chance of any false selection to hold, in place of `tau` and `tune`.
validation : data, or tuple of arrays
    The held-out rows for ``tune="holdout"``.
screen : {"auto", "sis", "isis", "sirs", None}
    How terms are thinned when they are too many to fit.
client : distributed.Client
    By default the current client, or else threads.
progress : bool or None
    None shows bars in a notebook or a terminal.
checkpoint : path or URL
    A folder that keeps finished work, to resume from.
storage_options : dict
    For fsspec, with each URL. They are never saved or shown.
"""


def takes(keywords: type) -> Callable[[Function], Function]:
    """Spell out `**options` in a function's signature, and `{options}` in its docstring."""
    types, defaults, lines = keywords.__annotations__, vars(Options()), _DOCS.splitlines(True)
    docs = {
        head.split()[0]: head + text for head, text in zip(lines[::2], lines[1::2], strict=True)
    }
    names = [name for name in defaults if name in types]

    def decorate(function: Function) -> Function:
        signature, kind = inspect.signature(function), inspect.Parameter.KEYWORD_ONLY
        spelt = [
            inspect.Parameter(n, kind, default=defaults[n], annotation=types[n]) for n in names
        ]
        own = list(signature.parameters.values())[:-1]
        function.__signature__ = signature.replace(parameters=own + spelt)  # type: ignore[attr-defined]
        text = textwrap.indent("".join(docs[name] for name in names), "    ").strip()
        cleaned = textwrap.indent(inspect.cleandoc(function.__doc__ or ""), "    ").lstrip()
        function.__doc__ = cleaned.replace("{options}", text)
        return function

    return decorate
