"""The RBM pytree, matrix structures, checks and families with known answers."""
