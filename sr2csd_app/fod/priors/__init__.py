"""The spatial priors of SR²-CSD."""
