"""Covariance types, and the level reduction that solves the hierarchical ones."""
