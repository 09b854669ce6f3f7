"""Portfolios with few names: a search for the assets to hold. docs/few-names.md has the method."""
