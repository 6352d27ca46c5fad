"""Running jobs, and showing their progress."""
