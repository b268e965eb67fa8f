"""Files, stores, frames and arrays, as lazy tables."""
