"""Walk-forward tests, and the baselines to compare with."""
