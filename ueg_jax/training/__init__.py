"""Fits to molecules."""
