"""The interior-point method: the fallback of the exact solver, and the way to smooth."""
