"""Files of prices or returns, by date and asset."""
