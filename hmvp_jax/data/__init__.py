"""Files to labelled returns, results to files, and a simulated market."""
