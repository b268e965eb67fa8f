"""A block's sums, how sums merge, and the finished fit."""
