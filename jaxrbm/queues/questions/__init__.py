"""What users ask of a network or a shop: its waits, its service levels, and what to change."""
