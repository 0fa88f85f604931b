"""The gas at any temperature, one file for each form."""
