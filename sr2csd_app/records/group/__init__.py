"""What the group level finds, as the named types that its tables and its report are drawn from."""
