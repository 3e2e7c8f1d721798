"""Grids of models and replications, run together and resumable."""
