"""The default selection for many stations at once, as arrays with a first axis of cells.

It covers linear models and GLMs whose terms have one column each, and gives what `procedure` gives.
A cell with anything unusual is marked as not `regular`, and is left to `procedure`.
"""
