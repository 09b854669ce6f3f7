"""The constrained solver."""
