"""A model that statsmodels has already fitted."""

from dataclasses import replace
from typing import Any

import numpy as np

from dask_evalue.arrays import Array
from dask_evalue.block import Rows
from dask_evalue.errors import DataError
from dask_evalue.models.basis import Basis
from dask_evalue.models.linear import Linear
from dask_evalue.models.newton import Slope, Smooth
from dask_evalue.models.protocol import Derivatives, Estimate

_LINKS = dict.fromkeys(["NegativeBinomial", "NegativeBinomialP"], "Log")
_FARTHEST = 0.5  # standard errors
_REFIT = "Fit it again with no penalty or constraint, or use select()."


class Scores(Linear):
    """Takes each row of X to be a score as it stands. Only this travels to the workers."""

    def derivatives(self, y: Array, eta: Array) -> Derivatives:
        return Derivatives(*[np.ones_like(eta)] * 4)


def own_form(fitted: Any) -> tuple[Any, dict[str, Array]] | None:
    """The family and the arrays of a model that this package fits too."""
    from statsmodels.genmod import families

    model, kind = fitted.model, type(fitted.model).__name__
    if kind in ("OLS", "WLS"):
        weights = {"weights": model.weights} if kind == "WLS" else {}
        return "gaussian", {"X": model.exog, "y": model.endog, **weights}
    if kind in ("GLS", "GLSAR"):
        return "gaussian", {"X": model.wexog, "y": model.wendog}
    discrete = {"Logit": "binomial", "Poisson": "poisson"}
    family = (discrete | {"Probit": families.Binomial(families.links.Probit())}).get(kind)
    arrays = {"X": model.exog, "y": model.endog}
    if kind in ("GLM", "GEE"):
        family, weights = model.family, model.var_weights * getattr(model, "n_trials", 1)
        if kind == "GEE" and model.weights is not None:
            weights = weights * model.weights
        arrays |= {"weights": weights} if (weights != 1).any() else {}
    shifts: list[Any] = [
        s for name in ("offset", "exposure") if np.any(s := getattr(model, name, None))
    ]
    arrays |= {"offset": np.sum(shifts, axis=0)} if shifts else {}
    return None if family is None else (family, arrays)


def require_maximum(gap: float) -> None:
    """`gap` is the way, in standard errors, to the point where the scores sum to zero."""
    if gap > _FARTHEST:
        raise ValueError(
            f"The fit must maximise its likelihood, but this one is {gap:.2g} standard errors "
            f"away. {_REFIT}"
        )


def has_converged(fitted: Any) -> bool:
    reported = getattr(fitted, "mle_retvals", None) or {}
    return bool(reported.get("converged", True) and getattr(fitted, "converged", True))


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


def refuse_unsuitable(fitted: Any) -> None:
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


class Given(Smooth):
    """Any other likelihood in one linear predictor, through its own derivatives."""

    def __init__(self, fitted: Any) -> None:
        self.fitted, self.model = fitted, fitted.model
        self.parameters = np.asarray(fitted.params, dtype=float)
        self.name = f"statsmodels {type(self.model).__name__}"
        known = _LINKS.get(type(self.model).__name__)
        self.link: Any = known and {"name": known}
        try:
            self.scores = np.asarray(self.model.score_obs(self.parameters))
            hessian = -np.asarray(self.model.hessian(self.parameters))
            self.model.loglike(self.parameters)  # quantile regression has all else
        except (AttributeError, NotImplementedError, TypeError, ValueError):
            self.scores = hessian = np.empty(0)
        if self.parameters.ndim != 1 or self.scores.shape[1:] != self.parameters.shape:
            raise TypeError(
                f"The model must offer loglike, score_obs and hessian for one vector of "
                f"parameters, but {self.name} does not. Use select() with family= or a random term."
            )
        if not (self._has_one_predictor() and self._reproduces_covariance(hessian)):
            raise TypeError(
                "The model must be a sum over rows in one linear predictor, whose Hessian gives "
                f"its own covariance, but {self.name} is not. Select in each part with select()."
            )

    def _has_one_predictor(self) -> bool:
        """Each row's first scores are then a multiple of its predictors."""
        X = self.model.exog
        if X is None or len(X) != len(self.scores) or X.shape[1] > self.scores.shape[1]:
            return False
        norms = np.linalg.norm(X, axis=0)
        X, own = X / norms, self.scores[:, : X.shape[1]] / norms
        multiples = np.vecdot(own, X) / np.maximum(np.vecdot(X, X), 1e-300)
        return bool(np.linalg.norm(own - multiples[:, None] * X) <= 1e-3 * np.linalg.norm(own))

    def _reproduces_covariance(self, hessian: Array) -> bool:
        own = getattr(self.fitted, "normalized_cov_params", None)
        expected = np.diag(np.linalg.pinv(hessian))
        return own is not None and np.allclose(np.diag(own), expected, rtol=0.1, atol=0)

    def check_response(self, low: float, high: float, name: str) -> None:
        """statsmodels has done so."""

    def derivatives(self, y: Array, eta: Array) -> Derivatives:
        return Scores().derivatives(y, eta)

    def fit(self, rows: Rows, basis: Basis, near: Estimate | None = None) -> Estimate:
        if near is not None:
            start = near.one_step(basis)
            return self.minimise(
                rows, basis, start, self.parameters[basis.columns], unit_scale=True
            )
        theta = self.parameters[basis.columns]
        slope = self.slope(rows, basis, theta)
        if (root := slope.root()) is None:
            raise DataError(
                f"The Hessian of {self.name} must be definite at its fit, but it is not. Remove "
                "collinear columns, or check that the fit converged."
            )
        if converged := has_converged(self.fitted):
            require_maximum(np.sqrt(slope.gradient @ slope.step(root)))
        return replace(self.estimate_at(basis, theta, slope, root), converged=converged)

    def log_likelihood(self, rows: Rows, fit: Estimate) -> float:
        return -fit.loss

    def misfit(self, estimate: Estimate, full: Estimate) -> float:
        return 2 * estimate.loss

    def dispersion(self, fit: Estimate) -> float:
        return 1.0

    def slope(self, rows: Rows, basis: Basis, theta: Array) -> Slope:
        whole, own = self._embed(basis, theta), np.ix_(basis.columns, basis.columns)
        with np.errstate(all="ignore"):
            loss, hessian = -self.model.loglike(whole), -np.asarray(self.model.hessian(whole))[own]
            scores = self.model.score_obs(whole)[:, basis.columns]
        definite = np.isfinite(hessian).all() and np.linalg.eigvalsh(hessian).min(initial=1) > 0
        information = hessian if definite else scores.T @ scores
        return Slope(loss, scores.sum(axis=0), hessian, information, 0.0)

    def estimate_at(self, basis: Basis, theta: Array, slope: Slope, root: Array) -> Estimate:
        scores = self.model.score_obs(self._embed(basis, theta))[:, basis.columns]
        return Estimate(Scores(), basis, theta, root, slope.loss, 1.0, scores=scores)

    def _embed(self, basis: Basis, theta: Array) -> Array:
        """The parameters that `basis` lacks are zero."""
        whole = np.zeros_like(self.parameters)
        whole[basis.columns] = theta
        return whole
