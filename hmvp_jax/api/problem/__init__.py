"""From a call's arguments to a covariance and a mandate, checked and aligned."""
