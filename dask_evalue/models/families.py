"""From what `family=` may be to a model. statsmodels is imported only when it is needed."""

from typing import Any

from dask_evalue.errors import listing
from dask_evalue.models.custom import Custom, Loss
from dask_evalue.models.glm import GLM
from dask_evalue.models.linear import Linear
from dask_evalue.models.protocol import Model
from dask_evalue.models.robust import Robust

NAMES = ("gaussian", "binomial", "poisson", "gamma", "tweedie", "huber")


def find_model(family: Any) -> Model:
    if isinstance(family, str) and family == "gaussian":
        return Linear()
    if isinstance(family, Loss) and not isinstance(family, type):
        return Custom(family)

    from statsmodels.genmod import families
    from statsmodels.robust import norms

    if isinstance(family, str) and family in NAMES:
        family = {
            "binomial": families.Binomial(),
            "poisson": families.Poisson(),
            "gamma": families.Gamma(families.links.Log()),
            "tweedie": families.Tweedie(var_power=1.5),
            "huber": norms.HuberT(),
        }[family]
    if isinstance(family, families.Gaussian) and isinstance(family.link, families.links.Identity):
        return Linear()
    if isinstance(family, families.Family):
        return GLM(family)
    if isinstance(family, norms.RobustNorm):
        return Robust(family)
    raise ValueError(
        f"family must be one of {listing(NAMES)}, an instance of a statsmodels family or robust "
        f"norm, or an object with loss, gradient and hessian methods, but it is {family!r}."
    )
