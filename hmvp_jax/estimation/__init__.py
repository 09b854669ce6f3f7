"""From returns to a covariance: factors, placing assets on nodes, shrinkage, learning."""
