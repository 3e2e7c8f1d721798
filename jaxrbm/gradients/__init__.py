"""Gradients with error bars, plans for pure expectations, and optimisation with optax."""
