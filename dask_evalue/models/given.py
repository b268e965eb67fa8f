"""A model that statsmodels has already fitted. Its rows here are its scores."""

from typing import Any

import numpy as np

from dask_evalue.arrays import Array, upper_root
from dask_evalue.block import Rows
from dask_evalue.errors import DataError
from dask_evalue.models.basis import Basis
from dask_evalue.models.linear import Linear
from dask_evalue.models.links import describe_link
from dask_evalue.models.newton import MAX_PASSES, TOLERANCE
from dask_evalue.models.protocol import Derivatives, Estimate

_LINKS = {"Logit": "Logit", "Probit": "Probit"}
_LINKS |= dict.fromkeys(["Poisson", "NegativeBinomial", "NegativeBinomialP"], "Log")
_FARTHEST = 0.5  # standard errors
_REFIT = "Fit it again with no penalty or constraint, or use select()."


class Scores(Linear):
    """Takes each row of X to be a score as it stands. Only this travels to the workers."""

    has_rows = False

    def derivatives(self, y: Array, eta: Array) -> Derivatives:
        return Derivatives(*[np.ones_like(eta)] * 4)


def declared_groups(fitted: Any) -> Any:
    """The clusters that a fit's own standard errors allow for, if there are any."""
    kind = str(getattr(fitted, "cov_type", "")).lower()
    if hasattr(fitted.model, "cov_struct"):  # GEE
        return fitted.model.groups
    if kind == "cluster" and (groups := np.squeeze(fitted.cov_kwds["groups"])).ndim == 1:
        return groups
    if kind.startswith(("cluster", "hac", "nw-")):
        raise ValueError(
            f"Only clusters of one dimension can be resampled, but the fit has cov_type="
            f"{fitted.cov_type!r}. Pass groups=, such as runs of time, to say what stays together."
        )
    return None


def _refuse_unsuitable(fitted: Any) -> None:
    if hasattr(fitted, "constraints") or type(fitted).__name__.startswith("Regularized"):
        raise ValueError(f"The fit must maximise its likelihood, but it does not. {_REFIT}")
    if hasattr(fitted.model, "cov_struct"):
        working = type(fitted.model.cov_struct).__name__
        if working != "Independence":
            raise TypeError(
                f"A GEE must have an independent working correlation, but it has {working}. "
                "Use select() with groups= or a random term."
            )
    if (np.asarray(getattr(fitted.model, "freq_weights", 1)) != 1).any():
        raise ValueError("Rows are resampled, so none may stand for several. Use var_weights.")


class Given(Linear):
    def __init__(self, fitted: Any) -> None:
        _refuse_unsuitable(fitted)
        self.fitted, self.model = fitted, fitted.model
        self.parameters = np.asarray(fitted.params, dtype=float)
        self.least_squares = hasattr(self.model, "wexog") and hasattr(fitted, "wresid")
        # A GLM would estimate its scale anew at every point, and its derivatives with it.
        self.held = {"scale": fitted.scale} if hasattr(self.model, "estimate_scale") else {}
        try:
            self.scores = self._scores(self.parameters)
            self.hessian = self._hessian(self.parameters)
            self._loglike(self.parameters)  # quantile regression has all else that we look for
        except (AttributeError, NotImplementedError, TypeError):
            self.scores = self.hessian = np.empty(0)
        if self.parameters.ndim != 1 or self.scores.shape[1:] != self.parameters.shape:
            raise TypeError(
                f"The model must offer loglike, score_obs and hessian for one vector of "
                f"parameters, but {self.name} does not. Use select() with family= or a random term."
            )

    @property
    def name(self) -> str:
        return f"statsmodels {type(self.model).__name__}"

    @property
    def link(self) -> Any:
        if self.least_squares:
            return {"name": "Identity"}
        if hasattr(self.model, "family"):
            return describe_link(self.model.family.link)
        name = _LINKS.get(type(self.model).__name__)
        return name and {"name": name}

    def fit(self, rows: Rows, basis: Basis, near: Estimate | None = None) -> Estimate:
        """Newton's method on the model's own derivatives, with the other parameters at zero."""
        if near is None:
            converged = getattr(self.fitted, "mle_retvals", {}).get("converged", True)
            converged = converged and getattr(self.fitted, "converged", True)
            theta, hessian = self.parameters[basis.columns], self.hessian
            estimate = self._estimate(basis, theta, hessian, bool(converged), 0)
            if converged:
                self._require_maximum(estimate)
            return estimate
        theta, passes, converged = near.one_step(basis), 0, False
        while passes < MAX_PASSES and not converged:
            whole, passes = self._embed(basis, theta), passes + 1
            gradient, hessian = self._scores(whole).sum(axis=0)[basis.columns], self._hessian(whole)
            step = np.linalg.solve(hessian[np.ix_(basis.columns, basis.columns)], gradient)
            converged = abs(step @ gradient) <= TOLERANCE * self._dispersion
            floor = self._loglike(whole) - 1e-6
            while not self._loglike(self._embed(basis, theta + step)) >= floor and step.any():
                step = np.where(abs(step) > 1e-12, step / 2, 0)
            theta = theta + step
        return self._estimate(basis, theta, hessian, converged, passes)

    def misfit(self, estimate: Estimate, full: Estimate) -> float:
        return 2 * estimate.loss

    def _require_maximum(self, estimate: Estimate) -> None:
        """Replicates are drawn about the point where the scores sum to zero."""
        gradient = self.scores.sum(axis=0)[estimate.basis.columns]
        gap = np.linalg.norm(gradient @ estimate.inverse_root) / self._dispersion**0.5
        if gap > _FARTHEST:
            raise ValueError(
                f"The fit must maximise its likelihood, but this one is {gap:.2g} standard errors "
                f"away. {_REFIT}"
            )

    @property
    def _dispersion(self) -> float:
        return float(self.fitted.scale) if self.least_squares else 1.0

    def _estimate(
        self, basis: Basis, theta: Array, hessian: Array, converged: bool, passes: int
    ) -> Estimate:
        try:
            root = upper_root(hessian[np.ix_(basis.columns, basis.columns)])
        except np.linalg.LinAlgError:
            raise DataError(
                f"The Hessian of {self.name} must be definite at its fit, but it is not. Remove "
                "collinear columns, or check that the fit converged."
            ) from None
        loss = -self._loglike(self._embed(basis, theta))
        return Estimate(
            Scores(), basis, theta, root, loss, self._dispersion, converged, False, passes
        )

    def _embed(self, basis: Basis, theta: Array) -> Array:
        whole = np.zeros_like(self.parameters)
        whole[basis.columns] = theta
        return whole

    def _loglike(self, parameters: Array) -> float:
        with np.errstate(all="ignore"):
            return float(self.model.loglike(parameters, **self.held))

    def _scores(self, parameters: Array) -> Array:
        if self.least_squares:
            X = self.model.wexog
            return X * (self.model.wendog - X @ parameters)[:, None]
        return np.asarray(self.model.score_obs(parameters, **self.held))

    def _hessian(self, parameters: Array) -> Array:
        if self.least_squares:
            return self.model.wexog.T @ self.model.wexog
        return -np.asarray(self.model.hessian(parameters, **self.held))
