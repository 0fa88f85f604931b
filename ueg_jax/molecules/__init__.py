"""Geometries and reactions: users' files, public benchmark sets, and W4-17. Nothing here needs PySCF."""
