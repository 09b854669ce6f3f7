"""The work of each command, and the parts of what `allocate` shows."""
