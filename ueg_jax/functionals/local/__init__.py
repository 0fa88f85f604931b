"""Forms of the density alone, one for each file."""
