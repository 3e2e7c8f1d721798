"""`Network` and `Shop`."""
