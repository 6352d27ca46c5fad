"""Head motion, eddy currents and dropped-out slices."""
