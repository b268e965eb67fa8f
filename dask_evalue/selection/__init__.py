"""E-values, searches, tuning and screening. No rows are read here."""
