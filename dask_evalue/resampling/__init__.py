"""Weight schemes and random streams."""
