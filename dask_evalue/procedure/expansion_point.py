"""Where to expand a loss that is not quadratic, when the rows are few for the columns.

The full fit is then inflated, or lies at infinity, and misjudges small models. So each model is
judged in the expansion about its own fit, which gives Wald tests for its terms and score tests for
the others. Wald tests understate strong effects (Hauck and Donner 1977), so a close call is
checked by a refit: its τ is scaled until the cut falls on the likelihood ratio, over the
sandwich's variance as in Rao and Scott (1984).

A full mixed model with few groups has nothing left to estimate its variances from, so they too are
taken from the selected model.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from dask_evalue.arrays import Array
from dask_evalue.models.linear import Linear
from dask_evalue.models.mixed.model import Mixed
from dask_evalue.models.newton import Smooth
from dask_evalue.models.protocol import Estimate
from dask_evalue.procedure.problem import FullFit
from dask_evalue.procedure.units import Units
from dask_evalue.selection import stepwise, thresholds
from dask_evalue.selection.expansion import Expansion, Terms
from dask_evalue.selection.scale import Scale
from dask_evalue.selection.sweep import Sweep


def needs_points(full: FullFit, units: Units) -> bool:
    estimate, options = full.estimate, full.problem.options
    if units.kind == "model covariance" and estimate.random and full.free_terms:
        few = min(map(len, estimate.random.keys)) < thresholds.FEWEST_LEVELS * estimate.basis.size
        return few and options.search == "stepwise" and type(estimate.model) is Linear
    if options.refit or not full.free_terms or not isinstance(full.model, Smooth):
        return False
    few = estimate.basis.count < thresholds.AMPLE_ROWS * estimate.basis.size
    return not estimate.converged or (few and options.search == "stepwise")


@dataclass(frozen=True)
class Point:
    terms: Terms | None  # None for the full fit, where nothing better converged
    fit: Estimate  # of those terms
    estimate: Estimate  # the same, in the full model's coordinates
    one_step: Estimate  # one Newton step from there toward the full fit


@dataclass
class Points:
    """The expansion points that a search has asked for."""

    full: FullFit
    _found: dict[Terms, Point | None] = field(default_factory=dict)
    _near: Estimate | None = None

    def at(self, terms: Terms) -> Point | None:
        if terms not in self._found:
            self._found[terms] = self._locate(terms)
        if point := self._found[terms]:
            self._near = point.one_step
        return point

    def _locate(self, terms: Terms) -> Point | None:
        full, basis = self.full, self.full.estimate.basis
        if not (fit := full.refit(terms, self._near)).converged:
            return None
        if isinstance(full.model, Mixed):
            return Point(terms, fit, *[full.model.with_variances(fit)] * 2)
        model = fit.model if isinstance(fit.model, Smooth) else full.model
        assert isinstance(model, Smooth)
        theta = basis.embedding(fit.basis) @ fit.theta
        slope = model.slope(full.rows, basis, theta)
        if not slope.finite or (root := slope.root(exact=False)) is None:
            return None
        point = replace(model.estimate_at(basis, theta, slope, root), dispersion=fit.dispersion)
        return Point(terms, fit, point, replace(point, theta=theta + slope.step(root)))

    def first(self, cut: float) -> Point:
        """Where to resample: alternate between a fit and a search on the model's own covariance,
        from the empty model and from the full one. Only likelihoods may choose between the ends.
        """
        full, size = self.full, self.full.estimate.basis.size
        widths = np.bincount(full.owners)
        cuts = np.sqrt(special.chdtri(widths, 2 * special.ndtr(-cut)) / widths)

        def search(point: Point) -> Terms:
            exact = np.eye(size) * np.sqrt(size * full.model.dispersion(point.fit))
            expansion = full.expansion(point.one_step, np.tile(exact, (1, 2, 1)), point.terms)
            return stepwise.search(replace(expansion, cut_factors=cuts / cut), lambda _: cut)

        whole = Point(None, full.estimate, full.estimate, full.estimate)
        starts: list[Terms] = [frozenset()]
        if full.estimate.converged:
            starts.append(search(replace(whole, terms=frozenset(range(len(widths))))))
        for terms in starts:
            for _ in range(thresholds.MOST_ROUNDS):
                if terms in self._found or (point := self.at(terms)) is None:
                    break
                terms = search(point)
        points = [point for point in self._found.values() if point] or [whole]
        largest = max((point.fit for point in points), key=lambda fit: fit.basis.size)
        return min(
            points,
            key=lambda p: (
                full.model.misfit(p.fit, largest) + (widths * cuts**2)[list(p.terms or ())].sum()
            ),
        )

    def search(self, first: Expansion, scale: Scale) -> Terms:
        """The stepwise search on |t|, one refit a step."""
        terms, expansion, visited = first.home or frozenset(), first, set()
        while terms not in visited:
            visited.add(terms)
            expansion = self.expand(first, expansion, terms, scale)
            terms ^= set(stepwise.drop_or_add(Sweep(expansion, terms), scale.cut))
        return terms

    def expand(self, first: Expansion, last: Expansion, terms: Terms, scale: Scale) -> Expansion:
        """About the fit of `terms`, or as `last` if they have none. The cloud is that of `first`,
        in coordinates that whiten each point's own Hessian.
        """
        if (point := self.at(terms)) is None:
            return last
        moved = self.full.expansion(point.one_step, np.empty((1, 0, len(point.estimate.theta))))
        expansion = replace(first, root=moved.root, response=moved.response, home=terms)
        if isinstance(self.full.model, Mixed):  # its loss is quadratic in the coefficients
            return expansion
        factors = self._likelihood_ratio_check(first, Sweep(expansion, terms), point, scale)
        return replace(expansion, cut_factors=expansion.tau_factors * factors)

    def _likelihood_ratio_check(
        self, first: Expansion, sweep: Sweep, point: Point, scale: Scale
    ) -> Array:
        """For each close call, the factor that moves its cut from |t| to the likelihood ratio.

        Design effects are taken at `first`, so that entering and leaving stay one test.
        """
        t = np.sqrt(sweep.strengths()) / scale.cut(int(sweep.inside.sum()))
        inside, outside = stepwise.movable(sweep)
        strongest = t[outside].max(initial=0)
        close = [term for term in inside if t[term] < thresholds.CLOSE_CALL]
        if strongest > 1 / thresholds.CLOSE_CALL:
            close += [term for term in outside if t[term] >= min(strongest, 1)]
        if not close:
            return np.ones(len(t))
        fixed, factors = Sweep(first, sweep.terms), np.ones(len(t))
        wald = sweep.strengths() * fixed.gains() / np.maximum(fixed.strengths(), 1e-300)
        for term in close:
            rival = self.full.refit(sweep.terms ^ {term}, point.one_step)
            ratio = 2 * abs(rival.loss - point.fit.loss)
            if (rival.converged or rival.separated) and min(ratio, wald[term]) > 1e-9 * rival.loss:
                factors[term] = np.sqrt(wald[term] / ratio)
        return factors
