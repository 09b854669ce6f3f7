"""The small files: weights, sectors, limits, a covariance and a vendor's risk model."""
