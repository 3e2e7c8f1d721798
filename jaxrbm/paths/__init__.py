"""Device side: noise, the LCP, steps and scans. Pure functions with no I/O and no host state."""
