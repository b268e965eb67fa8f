"""Every threshold that bears on which terms are selected. docs/method.md derives each."""

import numpy as np
from scipy import special

from dask_evalue.arrays import Array

# The rule.
CROWDED = 0.8  # columns for each row, from which "auto" screens
LARGEST_SCREENED_MODEL = 400
FEWEST_ROWS_TO_SCREEN = 20
AMPLE_LEVELS = 10  # for each coefficient, from which a mixed model's groups are resampled
FEWEST_LEVELS = 2  # the same, below which neither weights nor the full fit's variances will do
LADDER = 2.0 ** (np.arange(-4, 21) / 6)  # the cuts that tuning tries, over the automatic one
N_FOLDS = 5
COLLINEAR = 5  # the variance inflation from which two terms fall into one set
EVIDENCE = 3  # the Bayes factor from which dependence counts as found (Kass and Raftery 1995)
MATERIAL = 1.25  # the inflation of a variance that is allowed for even if it is only possible
FEWEST_DEGREES = 4  # of freedom, below which a term that is not selected gets a warning

# Economies: where work is skipped because it would change next to nothing.
AMPLE_ROWS = 200  # for each coefficient, from which a loss is taken to be quadratic
CLOSE_CALL = 1.5  # a |t| within this factor of its cut is checked by the likelihood ratio
CUT_STEP = 0.05  # to which one term's cut over another's is rounded
SLIGHT_LEVERAGE = 0.02  # for a smaller one, the mean leverage serves
CHEAP_LEVERAGES = 2e8  # multiplications, up to which rows' leverages are computed regardless
MOST_HESSIAN_ENTRIES = 2**23  # over all groups, for their leverages
SAMPLE = 2**16  # rows that may give the sandwich of least squares
LONG = 8  # times as many rows, from which they do
SAMPLE_ERROR = 0.03  # of a variance, beyond which all the rows are read again
MOST_SAMPLED_VALUES = 2**24
POOL = 300  # columns that one round of iterated screening searches among
PATIENCE = 8  # columns by which that search goes on past its best model
MOST_ROUNDS = 12  # of alternating between a fit and a search
CONTENDERS = 3  # models of the ladder whose e-values are computed
HOPELESS = 4  # columns' worth of penalty behind the best, at which the ladder is left


def squared_cut(n_rows: float | Array, n_candidates: int, screened: bool = False) -> Array:
    """Extended BIC's price of a column (Chen and Chen 2008): γ is ½, or 1 after screening."""
    return np.log(n_rows) + (1 + screened) * np.log(max(n_candidates, 1))


def rounded(factors: Array) -> Array:
    """Of terms' cuts over the typical one, so that terms of one kind share a τ, and so a cloud."""
    return np.round(factors / CUT_STEP) * CUT_STEP


def aimed(cuts: Array, statistics: Array, barred: Array) -> Array:
    """Each term's cut over its |t|, under a rate. One that its set bars is put well below."""
    return np.where(barred, 2, cuts / statistics)


def nudge(wrong: Array, passing: Array, attempt: int) -> Array:
    """The change in τ, by ever longer steps, of terms whose e-values contradict their tests."""
    return 1.03 ** (np.where(passing, -1, 1) * wrong * 2.0**attempt)


def student(cut: float | Array, freedom: float | Array, width: int | Array = 1) -> Array:
    """The cut on |t|, or on √F for several coefficients, with the tails of a normal `cut`."""
    return at_level(2 * special.ndtr(-cut), freedom, width)


def at_level(level: float | Array, freedom: float | Array, width: int | Array) -> Array:
    """The √F whose p-value is `level`."""
    if np.all(width == 1):  # several times faster
        return -special.stdtrit(freedom, level / 2) * width
    rest = special.betaincinv(freedom / 2, width / 2, level)
    return np.sqrt(freedom / width * special.betainccinv(width / 2, freedom / 2, level) / rest)


def screened_size(n_rows: int) -> int:
    """n / log n (Fan and Lv 2008)."""
    return min(int(n_rows / np.log(n_rows)), LARGEST_SCREENED_MODEL)
