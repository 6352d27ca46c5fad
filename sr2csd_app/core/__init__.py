"""What all the other packages build on: gradients, harmonics, grids, threads, compilation and errors."""
