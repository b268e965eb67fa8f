"""From what `family=` may be to a model. statsmodels is imported only when it is needed."""

from typing import Any

from dask_evalue.errors import listing
from dask_evalue.models.cox import Cox
from dask_evalue.models.custom import Custom, CustomStacked, Loss
from dask_evalue.models.gev import GEV
from dask_evalue.models.glm import GLM
from dask_evalue.models.linear import Linear
from dask_evalue.models.multinomial import Multinomial
from dask_evalue.models.negative_binomial import NegativeBinomial
from dask_evalue.models.ordinal import Ordinal
from dask_evalue.models.protocol import Model
from dask_evalue.models.quantile import Quantile
from dask_evalue.models.robust import Robust

_OWN: dict[str, Any] = {
    "gaussian": Linear,
    "negative_binomial": NegativeBinomial,
    "multinomial": Multinomial,
    "ordinal": Ordinal,
    "gev": GEV,
    "cox": Cox,
}
NAMES = ("binomial", "poisson", "gamma", "tweedie", "huber", *_OWN)


def find_model(family: Any) -> Model:
    if isinstance(family, str) and family in _OWN:
        return _OWN[family]()
    if isinstance(family, GEV | Quantile):
        return family
    if isinstance(family, Loss) and not isinstance(family, type):
        return CustomStacked(family) if hasattr(family, "predictors") else Custom(family)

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
        f"family must be one of {listing(NAMES, 99)}, a Quantile, an instance of a statsmodels "
        "family or robust norm, or an object with loss, gradient and hessian methods, but it is "
        f"{family!r}."
    )
