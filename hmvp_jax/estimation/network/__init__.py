"""The pretrained estimator: a small network on the features of a window."""
