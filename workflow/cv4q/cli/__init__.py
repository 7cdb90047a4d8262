"""Floor 4: the `cv4q` command."""
