"""How good some forecasts were."""

import numpy as np
import pandas as pd

MODELS = ("full", "selected")
WEIGHT = "\0weight"


def score(rows: pd.DataFrame, binary: bool) -> dict[str, float]:
    """`rows` have the observed value, each model's forecast, the climatology's, and a weight."""
    rows = rows[np.isfinite(rows[["observed", "climatology", *MODELS]]).all(axis=1)]
    shares = rows[WEIGHT] / rows[WEIGHT].sum()
    errors = rows[[*MODELS, "climatology"]].sub(rows["observed"], axis=0)
    mse = (errors**2).mul(shares, axis=0).sum(min_count=1)
    measures = {
        "mse": mse,
        "bias": errors.mul(shares, axis=0).sum(min_count=1),
        "skill": 1 - mse / (mse["climatology"] or np.nan),
    }
    if binary:
        measures["brier"] = mse
        measures["auc"] = {name: _auc(rows["observed"], rows[name], shares) for name in MODELS}
    found = {f"{kind}_{name}": values[name] for kind, values in measures.items() for name in MODELS}
    return found | {"n_rows": len(rows)}


def _auc(observed: pd.Series, forecast: pd.Series, weights: pd.Series) -> float:
    """The chance that an event had a higher forecast than a non-event. A tie counts a half."""
    sides = pd.DataFrame({"events": weights * observed, "others": weights * (1 - observed)})
    events, others = sides.groupby(forecast).sum().to_numpy().T
    pairs = events.sum() * others.sum()
    return float(events @ (others.cumsum() - others / 2) / pairs) if pairs else np.nan
