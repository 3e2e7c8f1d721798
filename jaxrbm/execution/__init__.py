"""Runs the samples that estimators ask for: batches, devices, hosts, time limits and checkpoints."""
