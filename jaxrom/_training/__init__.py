"""Models made, or tuned, from simulations."""
