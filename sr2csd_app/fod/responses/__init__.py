"""Response functions, estimated from the scan."""
