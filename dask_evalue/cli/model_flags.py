"""The flags that stand for the library's options, under the same names."""

import re
from collections.abc import Mapping
from typing import Any

import click

import dask_evalue as de
from dask_evalue.cli import data_flags
from dask_evalue.cli.flags import COUNT, Section, flag, spelled


def _words(*words: str) -> click.Choice:
    return click.Choice(words)


MODEL = Section(
    "The model",
    flag(
        "--family",
        "gaussian (default), binomial, poisson, negative_binomial, gamma, tweedie, huber, "
        "multinomial, ordinal, gev, gev:scale, cox, or a quantile such as quantile:0.9.",
    ),
    flag("--weights", "Weights of the rows.", metavar="COLUMN"),
    flag("--offset", "Added to the linear predictor.", metavar="COLUMN"),
    flag("--groups", "Resample whole groups of rows.", metavar="COLUMN"),
    flag("--time", "The rows' dates or steps [auto].", metavar="auto|none|COLUMN"),
    flag("--space", "The rows' places, or stations [auto].", metavar="auto|none|LAT,LON|COLUMN"),
    flag(
        "--subset", "Use the rows that meet it, such as \"season == 'DJF'\".", metavar="CONDITION"
    ),
    flag("--select-random", "Select among the random terms too.", is_flag=True),
    flag("--keep", "Force a term in. Repeatable.", multiple=True, metavar="TERM"),
    flag(
        "--na-values",
        "A code for missing, in every column or in one. Repeatable.",
        multiple=True,
        metavar="[COLUMN=]CODE",
    ),
    flag("--match", "How a grid reaches the stations.", type=_words("nearest", "linear")),
)
SELECTION = Section(
    "The selection (the first choice is the default)",
    flag("--method", "Use the paper's defaults instead.", type=_words("paper")),
    flag(
        "--depth",
        "How central a replicate is.",
        type=_words("mahalanobis", "projection", "halfspace", "marginal"),
    ),
    flag("--drop", "How a term is taken out.", type=_words("conditional", "zero")),
    flag("--search", "Which models are tried.", type=_words("stepwise", "drop-one")),
    flag(
        "--bootstrap",
        "How replicates are drawn.",
        type=_words("auto", "gamma", "normal", "moon", "blb", "sdb"),
    ),
    flag("--subset-size", "Units in a subset of moon, blb or sdb.", **COUNT),
    flag("--subset-count", "Subsets of blb.", **COUNT),
    flag("--refit", "Minimise the loss again for each replicate.", is_flag=True),
    flag("--n-resamples", "Replicates in each cloud [1000].", **COUNT),
    flag("--random-state", "The seed [0].", type=click.IntRange(min=0), metavar="N"),
    flag("--tau", "auto, log, a number, or a grid such as 2,4,8. Larger selects fewer."),
    flag("--tune", "How a grid of tau is judged.", type=_words("ebic", "cv", "holdout")),
    flag("--fdr", "Hold this false discovery rate.", type=float, metavar="RATE"),
    flag("--fwer", "Hold this chance of any false selection.", type=float, metavar="RATE"),
    flag("--validation", "Held-out data. Repeatable.", multiple=True, metavar="DATA"),
    flag(
        "--screen",
        "How terms are thinned when there are too many.",
        type=_words("auto", "sis", "isis", "sirs", "none"),
    ),
    flag("--checkpoint", "Keep finished work here, and resume from it.", metavar="PATH"),
    flag("--progress/--no-progress", "Show progress bars [on a terminal]."),
)

_SCHEMES_WITH = {"subset_size": ("moon", "blb", "sdb"), "subset_count": ("blb",)}


def options(flags: Mapping[str, Any]) -> dict[str, Any]:
    """The library's keyword arguments, for the flags that were given and no others."""
    given = MODEL.given(flags) | SELECTION.given(flags)
    if ":" in given.get("family", ""):
        given["family"] = _family(given["family"])
    if "keep" in given:
        given["keep"] = list(given["keep"])
    if "na_values" in given:
        given["na_values"] = data_flags.missing_codes(given["na_values"])
    if "tau" in given:
        given["tau"] = _tau(given["tau"])
    if "validation" in given:
        given["validation"] = data_flags.source(given["validation"], flags)
    if "," in given.get("space", ""):
        given["space"] = tuple(name.strip() for name in given["space"].split(","))
    given |= {name: None for name in ("screen", "time", "space") if given.get(name) == "none"}
    if subsets := {name: given.pop(name) for name in _SCHEMES_WITH if name in given}:
        given["bootstrap"] = _scheme(given.get("bootstrap"), subsets)

    from dask_evalue.options import check_options

    check_options(given)  # now, and not after hours in a queue
    return given


def _family(text: str) -> object:
    if text == "gev:scale":
        return de.GEV(scale=True)
    if not re.fullmatch(r"quantile:\d*\.?\d+", text):
        raise click.UsageError(f"--family takes gev:scale, or such as quantile:0.9, not {text!r}.")
    return de.Quantile(float(text.partition(":")[2]))


def _tau(text: str) -> str | float | list[float]:
    if text in ("auto", "log"):
        return text
    try:
        return [float(part) for part in text.split(",")] if "," in text else float(text)
    except ValueError:
        raise click.UsageError(
            f"--tau takes auto, log, a number or a grid such as 2,4,8, not {text!r}."
        ) from None


def _scheme(bootstrap: str | None, subsets: Mapping[str, int]) -> object:
    for name in subsets:
        if bootstrap not in _SCHEMES_WITH[name]:
            raise click.UsageError(
                f"{spelled(name)} does not apply to --bootstrap {bootstrap or 'auto'}. "
                f"Drop it, or give --bootstrap {'|'.join(_SCHEMES_WITH[name])}."
            )
    settings = {name.removeprefix("subset_"): value for name, value in subsets.items()}
    return {"moon": de.Moon, "blb": de.BLB, "sdb": de.SDB}[str(bootstrap)](**settings)
