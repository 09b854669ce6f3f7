"""The `hmvp` command."""
