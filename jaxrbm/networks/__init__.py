"""From a queueing network to an RBM, and from its means to waits and queue lengths."""
