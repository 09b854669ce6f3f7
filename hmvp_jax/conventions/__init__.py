"""What text and numbers mean: headings, dates, prices or returns, and their units. No JAX."""
