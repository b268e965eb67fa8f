"""Drivers of the Indian summer monsoon: the study of Majumdar and Chatterjee.

    python examples/monsoon.py rainsmall.csv [FOLDER FOR PLOTS]

The authors publish rainsmall.csv in the folder monsoon/ of github.com/shubhobm/e-values.
Plots need the `plot` extra.
"""

import sys
from pathlib import Path

import pandas as pd

import dask_evalue as de

FORMULA = "np.log1p(PRCP) ~ . - STATION_NAME + (1 | year)"
AXES = {"time": "year", "space": ("LATITUDE", "LONGITUDE")}


def main(path, plots=None):
    rain = pd.read_csv(path)
    training, held_out = rain.query("year < 2003"), rain.query("year >= 2003")

    print("As in the paper: projection depth, and τ chosen on the years from 2003.\n")
    taus = [len(training) ** (power / 100) for power in range(1, 17)]
    tuning = {"tau": taus, "tune": "holdout", "validation": held_out}
    paper = de.select(FORMULA, training, method="paper", depth="projection", **tuning)
    print(paper.summary())

    print("\nWith the defaults, taking stations to be independent within each year.\n")
    print(de.select(FORMULA, training).summary())

    print("\nWith the years and the stations' places declared.\n")
    result = de.select(FORMULA, training, **AXES)
    print(result.summary())

    print("\nEach year from 2003, forecast from a selection on the 25 years before it.\n")
    places = ["STATION_NAME", "LONGITUDE", "LATITUDE"]
    check = de.rolling_validation(FORMULA, rain, over="year", window=25, carry=places, **AXES)
    print(check)

    if plots:
        Path(plots).mkdir(parents=True, exist_ok=True)
        result.plot().figure.savefig(Path(plots, "evalues.png"))
        result.plot("path").figure.savefig(Path(plots, "path.png"))
        check.plot().savefig(Path(plots, "validation.png"))


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    main(*sys.argv[1:])
