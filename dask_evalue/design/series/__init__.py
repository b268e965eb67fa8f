"""Tables that gain a column for each lag, running mean and anomaly of a formula."""
