"""Forms that also see the gradient of the density, one for each file."""
