"""A model of your own: which predictors move the upper tail, by expectile regression."""

import numpy as np

import dask_evalue as de


class Expectile:
    """Least squares in which a residual above the fit has the weight `level`."""

    def __init__(self, level):
        self.level = level

    def hessian(self, y, eta):
        return np.where(y > eta, self.level, 1 - self.level)

    def gradient(self, y, eta):
        return self.hessian(y, eta) * (eta - y)

    def loss(self, y, eta):
        return self.hessian(y, eta) * (eta - y) ** 2 / 2


if __name__ == "__main__":
    random = np.random.default_rng(0)
    X = random.uniform(size=(5000, 4))
    rain = 2 * X[:, 0] + (0.5 + 2 * X[:, 1]) * random.standard_normal(5000)
    names = ["moisture", "instability", "wind", "pressure"]  # instability changes only the spread

    print("mean:", de.select_arrays(X, rain, names=names).selected)
    print("upper tail:", de.select_arrays(X, rain, names=names, family=Expectile(0.95)).selected)
