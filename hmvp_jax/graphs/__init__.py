"""Families of hierarchical graphs and their index tables, in NumPy alone."""
