"""Linear mixed models, by profiled REML on summed cross-products."""
