"""Host side: picks levels and sample counts, aggregates in float64, and decides when to stop."""
