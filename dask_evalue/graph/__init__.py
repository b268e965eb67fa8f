"""The tasks: passes over the data, replicates, depths, and one selection a station."""
