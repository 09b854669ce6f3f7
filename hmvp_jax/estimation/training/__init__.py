"""Learn an estimator's settings from the risk that its portfolios realise."""
