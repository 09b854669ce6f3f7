"""The public covariance types, which carry labels and check their input."""
