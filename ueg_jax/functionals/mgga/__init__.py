"""Forms that also see the kinetic energy density, one for each file."""
