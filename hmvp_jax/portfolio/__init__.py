"""Optimal portfolios of any covariance type: closed form, constraints, batches, sensitivities."""
