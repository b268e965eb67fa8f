"""The formula language: parsing, expressions, factors and transforms."""
