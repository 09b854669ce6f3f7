"""From a path to a grid of text cells, and from cells to numbers."""
