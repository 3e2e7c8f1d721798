"""From a user's arguments, tables and Ciw networks to the numbers of a model."""
