"""Pytrees that contain users' networks: keeping all but their numbers static, and serializing them. No physics."""
