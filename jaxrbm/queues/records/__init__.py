"""Plain records: the steps of a shop, and what an analysis found."""
