"""The `jaxrbm` command."""
