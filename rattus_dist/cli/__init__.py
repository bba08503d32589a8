"""The `rattus-dist` command."""
