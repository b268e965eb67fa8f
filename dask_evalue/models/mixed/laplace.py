"""Generalised mixed models, by Laplace's approximation.

A pass gives the sums of a weighted linear mixed model. One more column holds the pull that the log
determinant has on each row through its weight, which makes that model's gradient Laplace's own. Its
optimum is found with no rows, and the next pass is taken there.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dask_evalue.arrays import Array, upper_root
from dask_evalue.block import Rows
from dask_evalue.errors import DataError
from dask_evalue.models.basis import Basis
from dask_evalue.models.kernels import KERNELS, LARGEST_LOG_SHAPE, shape_step
from dask_evalue.models.linear import Linear
from dask_evalue.models.mixed.criterion import Criterion
from dask_evalue.models.mixed.model import Mixed, Structure
from dask_evalue.models.mixed.optimiser import Optimum, minimise
from dask_evalue.models.mixed.sums import CrossProducts
from dask_evalue.models.mixed.working import Conditional, Posterior, State, Sums
from dask_evalue.models.newton import MAX_PASSES
from dask_evalue.models.protocol import Estimate, Model

_TOLERANCE = 3e-4  # on a step, in standard errors
_LONGEST_STEP = 2.0  # in η
_NUDGE = 1e-3  # of a parameter, to differentiate the gradient


def takes_random_terms(family: Model) -> bool:
    return type(family) is Linear or family.name in KERNELS


@dataclass(frozen=True)
class _Step:
    """The working model at one value of the variances. Its criterion is -2 log likelihood."""

    criterion: float
    gradient: Array  # in the variances' parameters
    beta: Array  # the shift
    pull: Array  # the gradient in β, before the shift
    information: Array
    in_shape: Array


class GeneralisedMixed(Mixed):
    _state: State  # at the full fit, where refits start

    def __init__(self, structures: Sequence[Structure], largest_block: int, family: Model) -> None:
        super().__init__(structures, largest_block)
        self.family, self.kernel = family, KERNELS[family.name]

    @property
    def name(self) -> str:
        return self.family.name

    @property
    def link(self) -> Any:
        return self.family.link

    def misfit(self, estimate: Estimate, full: Estimate) -> float:
        return 2 * estimate.loss

    def modes(self, full: Estimate) -> tuple[Array, ...]:
        assert full.random is not None
        return full.random.column_modes

    def criterion_without_effects(self, rows: Rows, fit: Estimate) -> float:
        state = replace(self._state, modes=[0 * own for own in self._state.modes], posterior=None)
        zero = replace(self._start, point=0 * self._start.point)
        *_, criterion, _ = self._settle(rows, state, zero, held=True)
        return criterion

    def fit(self, rows: Rows, basis: Basis, near: Estimate | None = None) -> Estimate:
        if near is None:
            state = self._first_state(rows, basis)
        else:
            state = replace(self._state, basis=basis, beta=near.one_step(basis))
        state, optimum, sums, criterion, passes = self._settle(rows, state, self._start)
        if near is None:
            self._state, self._start = state, optimum
        size, factors = basis.size, self._factors(optimum.point)
        column_modes = self._criterion.modes(factors, np.eye(size + 3))
        information = self._step(sums, optimum.point).information
        separated = _collapsed(information, basis)
        converged = passes <= MAX_PASSES and not separated
        if converged:
            information = self._hessian(rows, state, optimum.point, sums, column_modes)
        floor = 1e-14 * basis.working_root.T @ basis.working_root
        independent = upper_root(sums.gram[:size, :size] + floor), 1.0
        random = self._effects(optimum.point, state.modes, criterion, *independent)
        pairs = zip(column_modes, state.modes, strict=True)
        random = replace(
            random, column_modes=tuple(np.dstack([c[:, :, :size], b]) for c, b in pairs)
        )
        model: Any = state.model
        return Estimate(
            *(model, basis, state.beta, upper_root(information + floor), criterion / 2, 1.0),
            *(converged, separated, min(passes, MAX_PASSES), random),
        )

    def _first_state(self, rows: Rows, basis: Basis) -> State:
        sums, (total, exposure) = rows.total("cross-products", partial(_first_sums, basis), True)
        self._prepare(sums, basis)
        beta, odds = np.zeros(basis.size), self.family.link["name"] == "Logit"  # type: ignore[index]
        ratio = total / (basis.weight - total if odds else exposure)
        beta[: basis.intercept] = np.log(ratio) - (np.log(exposure / basis.weight) if odds else 0)
        modes = [np.zeros(level.values.shape[:2]) for level in sums.levels]
        keys = [level.keys for level in sums.levels]
        return State(Conditional(self.kernel, 0.0), basis, keys, beta, modes, None)

    def _read_at(self, rows: Rows, state: State) -> Sums:
        sums = rows.total("laplace", state.sums, bulky=True)
        if not np.isfinite(sums.gram).all():
            raise DataError(
                f"The {self.name} loss must be finite, but it overflowed. Check the response and "
                "the offset, which is on the scale of the link."
            )
        self._criterion = Criterion(sums.products, state.basis.count)
        return sums

    def _settle(
        self, rows: Rows, state: State, optimum: Optimum, held: bool = False
    ) -> tuple[State, Optimum, Sums, float, int]:
        """Iterate, with the variances `held` or not, relaxing the steps by Aitken's rule."""
        relaxation, last, basis = 1.0, None, state.basis
        for passes in range(1, MAX_PASSES + 2):
            sums, before = self._read_at(rows, state), optimum.point
            if not held:
                start = np.where(abs(before) < 0.01, 0.05, before)
                optimum = minimise(partial(self._objective, sums), start, optimum.inverse_hessian)
            step = self._step(sums, optimum.point)
            modes, posterior = self._posterior(optimum.point, step.beta)
            at = state.model.log_shape
            shape = shape_step(at, *step.in_shape) - at if self.kernel.shape else 0.0
            shifts = [new - old for new, old in zip(modes, state.modes, strict=True)]
            in_eta = [
                np.linalg.solve(s, own.T) for s, own in zip(self._scalings, shifts, strict=True)
            ]
            fixed = basis.working_root @ step.beta / np.sqrt(basis.weight)
            longest = max(np.linalg.norm(fixed), *(abs(own).max() for own in in_eta))
            moved = abs(optimum.point) - abs(before)
            errors = step.beta @ step.information @ step.beta + shape**2 * abs(step.in_shape[1])
            errors += moved @ np.linalg.solve(2 * optimum.inverse_hessian, moved)
            done = max(errors**0.5, longest) < _TOLERANCE and passes > 1

            change = np.concatenate(
                [fixed, [shape], *(own.ravel() / own.size**0.5 for own in in_eta)]
            )
            if last is not None and longest < 0.5 and not done:
                gap = change - last
                relaxation = np.clip(-relaxation * (last @ gap) / (gap @ gap), 0.2, 2.5)
            else:
                relaxation = min(1, _LONGEST_STEP / max(longest, 1e-300))
            last = change
            state = replace(
                state,
                model=Conditional(self.kernel, min(at + relaxation * shape, LARGEST_LOG_SHAPE)),
                beta=state.beta + relaxation * step.beta,
                modes=[old + relaxation * s for old, s in zip(state.modes, shifts, strict=True)],
                posterior=posterior,
            )
            if done or _collapsed(step.information, basis):
                break
        return state, optimum, sums, self._criterion_at(sums, optimum.point), passes

    def _criterion_at(self, sums: Sums, point: Array) -> float:
        """At the pass's own β, with the modes moved to their optimum."""
        reduced, size = self._criterion.reduce(self._factors(point), sums.gram), len(sums.gram) - 3
        return float(
            2 * sums.loss
            + reduced.gram[size] @ np.append(np.zeros(size), [1, -2, 0])
            + reduced.log_determinant
        )

    def _objective(self, sums: Sums, point: Array) -> tuple[float, Array]:
        step = self._step(sums, point)
        return step.criterion, step.gradient

    def _step(self, sums: Sums, point: Array, free: bool = True) -> _Step:
        """With r the residual and v the pull, the criterion is r'V⁻¹r - 2v'V⁻¹r + log |V|."""
        factors, size = self._factors(point), len(sums.gram) - 3
        gram, log_determinant, traces, images = self._criterion.reduce(factors, sums.gram)
        information, pull = gram[:size, :size], gram[:size, size] - gram[:size, size + 1]
        beta = np.linalg.solve(information, pull) if free else 0 * pull
        difference, alone = np.append(-beta, [1, -1, 0]), np.eye(size + 3)[size + 1]
        criterion = difference @ gram @ difference - alone @ gram @ alone + log_determinant
        first, second = images(difference[:, None]), images(alone[:, None])
        gradients = [
            2 * (traces[i] - (first[i][0] - second[i][0]) @ f) for i, f in enumerate(factors)
        ]
        in_shape = sums.in_shape + np.array([-gram[-2, -1], gram[-1, -1]])
        return _Step(criterion, self._pack(gradients), beta, pull, information, in_shape)

    def _posterior(self, point: Array, shift: Array) -> tuple[list[Array], Posterior]:
        factors, criterion = self._factors(point), self._criterion
        modes = criterion.modes(factors, np.append(-shift, [1, 0, 0])[:, None])
        return [own[:, :, 0] for own in modes], Posterior.of(
            criterion.sums, criterion.posterior(factors)
        )

    def _hessian(
        self, rows: Rows, state: State, point: Array, sums: Sums, column_modes: tuple[Array, ...]
    ) -> Array:
        """The precision of β, allowing for the log determinant and for the other parameters."""
        factors, size = self._factors(point), state.basis.size
        information = self._step(sums, point).information
        own, moving = rows.total("laplace", partial(state.bends, column_modes), bulky=True)
        here, hessian = self._criterion.posterior(factors), information + own
        for j in range(size):
            nudge = _NUDGE / np.sqrt(information[j, j])
            moved = sums.products.moved({k: nudge * v.values[..., j] for k, v in moving.items()})
            for (a, b), there in Criterion(moved, state.basis.count).posterior(factors).items():
                change = (there - here[a, b]) / nudge * (1 + (a != b))
                hessian[j] += np.tensordot(change, moving[a, b].values, 3) / 2

        bounded = not self.kernel.shape or state.model.log_shape >= LARGEST_LOG_SHAPE
        loose = np.flatnonzero(np.append(abs(point) > 1e-4, not bounded))
        nudges = _NUDGE * np.eye(len(point) + 1)[loose]
        base, *others = (
            self._gradient(rows, state, point, sums, n)
            for n in (0 * np.ones(len(point) + 1), *nudges)
        )
        if others:
            slopes = (np.array(others) - base) / _NUDGE
            across, among = slopes[:, :size], slopes[:, size + loose]
            values, vectors = np.linalg.eigh(among + among.T)
            root = (vectors.T @ across)[values > 1e-3] * np.sqrt(2 / values[values > 1e-3])[:, None]
            hessian -= root.T @ root
        hessian = (hessian + hessian.T) / 2
        # Far from a regular optimum the correction cannot be trusted.
        return (
            hessian
            if np.linalg.eigvalsh(hessian - information / 4).min(initial=1) > 0
            else information
        )

    def _gradient(self, rows: Rows, state: State, point: Array, sums: Sums, nudge: Array) -> Array:
        """Of minus the log likelihood in β, the variances and the shape, after a `nudge` of the
        last two. One pass finds the weights there, and another their pull.
        """
        point, size = point + nudge[:-1], state.basis.size
        state = replace(state, model=Conditional(self.kernel, state.model.log_shape + nudge[-1]))
        self._criterion = Criterion(sums.products, state.basis.count)
        for _ in range(2 + bool(nudge[-1])):
            modes, posterior = self._posterior(point, np.zeros(size))
            state = replace(state, modes=modes, posterior=posterior)
            sums = self._read_at(rows, state)
        step = self._step(sums, point, free=False)
        return np.concatenate([-step.pull, step.gradient / 2, step.in_shape[:1]])


def _first_sums(basis: Basis, block: Any) -> tuple[CrossProducts, tuple[float, float]]:
    exposure = np.ones(len(block)) if block.offset is None else np.exp(block.offset)
    totals = block.weighted(block.y).sum(), block.weighted(exposure).sum()
    return CrossProducts.with_columns(block, np.zeros((len(block), 1))), totals


def _collapsed(information: Array, basis: Basis) -> bool:
    """Whether some coefficient has run off to where the rows say nothing of it."""
    scaled = np.linalg.solve(
        basis.working_root.T, np.linalg.solve(basis.working_root.T, information).T
    )
    return bool(np.linalg.eigvalsh(scaled).min(initial=1) < 1e-10)
