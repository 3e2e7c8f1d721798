"""Moments, tails, quantiles and histograms of one quantity of the state, and the rates of pushing."""
