"""What a finished selection has to warn of."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from dask_evalue.arrays import Array
from dask_evalue.errors import listing
from dask_evalue.models.mixed.laplace import takes_random_terms
from dask_evalue.models.protocol import Estimate
from dask_evalue.procedure.choosing import Choice
from dask_evalue.procedure.dependence import Dependence
from dask_evalue.procedure.pipeline import ResampledFit
from dask_evalue.procedure.problem import FullFit
from dask_evalue.selection import thresholds
from dask_evalue.selection.cloud import Cloud

_INFLATION = 1.8  # κ, a little short of the 2 at which a zero drop keeps every term
_FEWEST_BEYOND = 5  # replicates beyond a typical point, for halfspace depth to have any steps


def aliased_columns(full: FullFit) -> dict[str, str]:
    names = [full.problem.layout.columns[column] for column in full.columns]
    return {
        names[column]: f"a combination of {listing(names[c] for c in others)}"
        if others
        else "constant"
        for column, others in sorted(full.aliases.items())
    }


def cautions(found: ResampledFit, choice: Choice) -> Iterator[str]:
    full = found.full
    if aliased := aliased_columns(full):
        yield about_aliases(aliased)
    if message := _trouble(full.estimate, "full") or _trouble(choice.estimate, "selected"):
        yield message
    if message := getattr(full.estimate.model, "caution", None):
        yield message
    if full.estimate.random is not None and full.estimate.random.boundary:
        yield (
            "The mixed model is on the boundary: a variance is zero, or a correlation is ±1. The "
            "fit is valid, and a simpler random term would do as well."
        )
    if found.dependence and found.dependence.found:
        yield from _about_dependence(found, found.dependence, choice)
    if found.expansion.n_terms:
        yield from _about_depth(found, choice)


def about_aliases(aliased: dict[str, str]) -> str:
    reasons = "; ".join(f"{name!r} is {why}" for name, why in list(aliased.items())[:20])
    return f"Columns that add nothing are left out: {reasons}{'; ...' * (len(aliased) > 20)}."


def about_few_units(terms: str) -> str:
    return (
        f"There are too few independent units to say much about {terms}: their variances rest on "
        f"fewer than {thresholds.FEWEST_DEGREES} degrees of freedom. More stations or a longer "
        "record would help, and more rows of the same would not."
    )


def _about_dependence(found: ResampledFit, dependence: Dependence, choice: Choice) -> Iterator[str]:
    full, basis = found.full, found.point.basis

    def terms(marked: Array) -> str:
        owners = set(full.coefficient_owners[marked].tolist()) & set(full.free_terms)
        return listing(full.problem.layout.terms[term] for term in sorted(owners))

    if not found.widening:
        freedom = dependence.freedom, found.units.freedom
        chance = special.fdtrc(*freedom, dependence.inflation / thresholds.MATERIAL) * basis.size
        if missed := terms(chance < 0.05):
            yield (
                f"The groups are not independent: dependence in time or space makes the variance "
                f"of {missed} larger than they show, so false terms may be selected. Leave groups= "
                "out, or declare time= and space= beside it."
            )
        return
    lost = ~np.isin(full.coefficient_owners, found.selected_terms(choice.selection))
    if few := terms(lost & (dependence.freedom < thresholds.FEWEST_DEGREES)):
        yield about_few_units(few)
    swamped = (dependence.station_share > 0.5) & (dependence.inflation > 2)
    if names := terms(swamped & (dependence.within_stations > 0.5)):
        cure = (
            "(1 | station)" if takes_random_terms(full.problem.family) else "a term for the station"
        )
        yield (
            f"Differences between the stations' means swamp the evidence on {names}. Add {cure} "
            "to the formula, or take anomalies."
        )


def _trouble(estimate: Estimate, which: str) -> str | None:
    if estimate.separated:
        return (
            f"The {which} model did not converge because the response is separated: some "
            "coefficient is infinite, so its size and standard error mean nothing. Merge rare "
            "levels, or remove a predictor that gives the response away."
        )
    if not estimate.converged:
        return (
            f"The {which} model did not converge in {estimate.n_iterations} steps, so treat the "
            "result with suspicion. Try another link, fewer terms or a simpler random term."
        )
    return None


def _about_depth(found: ResampledFit, choice: Choice) -> Iterator[str]:
    problem, expansion = found.full.problem, choice.selection.expansion
    rule, n_resamples = problem.rule, problem.options.n_resamples
    lowest = choice.selection.reference.min()
    if rule.depth.name == "halfspace" and lowest * n_resamples < _FEWEST_BEYOND:
        yield (
            f"Halfspace depth has collapsed to {lowest:.2g} in this many dimensions, and can no "
            "longer tell models apart. Use depth='mahalanobis' or 'projection'."
        )
    if rule.drop == "zero" and rule.depth.affine_invariant:
        fits = 2 * len(expansion.root) <= n_resamples
        terms = expansion.everything if fits else choice.selection.terms
        inflation = Cloud(expansion.subset(0), terms, rule, 1).inflation().max() if terms else 0
        if inflation > _INFLATION:
            yield (
                f"drop='zero' keeps null terms that are correlated with others once κ reaches 2, "
                f"and here it is up to {inflation:.3g}. Use drop='conditional'."
            )
