"""Queueing networks, in layers that import downward: questions, models, building, theory and records."""
