"""Choose a node of the hierarchy for each asset."""
