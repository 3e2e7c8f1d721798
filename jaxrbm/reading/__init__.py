"""What people write, turned into numbers: their words, units, routes and tables. It knows no file and no model."""
