"""Algorithm 1 in plain NumPy, with dense matrices and the samples of a level side by side."""

import math

import numpy as np


def _reflect(y, spill):
    while y.min() < -1e-6:
        push = np.maximum(-y, 0)
        y = y + push - push @ spill
    return y


def algorithm1(d, epsilon, seed, ratio=20, beta=0.8):
    """The estimate of the first mean of the symmetric family, and the Gaussians used."""
    generator = np.random.default_rng(seed)
    spill = ((1 - beta) / (d - 1) * (1 - np.eye(d))).astype(np.float32)
    root = np.linalg.cholesky(np.eye(d, dtype=np.float32) - spill).T
    levels = math.ceil((math.log(math.log(d)) + 2 * math.log(1 / epsilon) - 2) / math.log(ratio))
    chances = float(ratio) ** -np.arange(levels) * (1 - 1 / ratio) / (1 - ratio**-levels)
    samples = math.ceil(levels / chances[0] * ratio**levels)
    total = gaussians = 0
    for m, count in enumerate(generator.multinomial(samples, chances)):
        step, stretch = ratio ** -(m + 1), math.ceil(math.log(d) ** 2 / 2 * ratio) * ratio**m
        fine = coarse = pending = np.zeros((count, d), np.float32)
        for n in range((m + 1) * stretch if count else 0):
            move = math.sqrt(step) * generator.standard_normal((count, d), np.float32) @ root - step
            fine = _reflect(fine + move, spill)
            if n >= stretch:
                pending = pending + move
                if (n + 1) % ratio == 0:
                    coarse, pending = _reflect(coarse + pending, spill), 0 * pending
        total += float((fine - coarse)[:, 0].sum()) / chances[m]
        gaussians += count * (m + 1) * stretch * d
    return total / samples, gaussians
