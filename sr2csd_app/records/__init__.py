"""What the app writes about its results, as named types, and how that is stored and read back."""
