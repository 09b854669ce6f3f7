"""How work reaches JAX and the devices. Nothing here knows about portfolios."""
