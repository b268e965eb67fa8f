"""Dask alone: passes, tasks, checkpoints and progress."""
