"""Queueing networks, in layers that import downward: questions, models, building, simulation, theory, records."""
