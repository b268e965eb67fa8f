"""The scores' covariance when stations share their weather, and weather persists.

A residual is split into its station's mean, its time's mean and the rest. The means are few, so
each set gets a model of its correlation. The rest is summed over all stations at each time, which
allows for any correlation in space. docs/dependence.md has the derivation.
"""
