"""From a table and a formula to blocks of rows, with checks of their values."""
