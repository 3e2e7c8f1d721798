"""Flows, Brownian models and predictions. It knows a model by the classes of `traffic` and `stepped` alone."""
