"""Pytrees that hold users' networks: keeping all but their numbers static, and writing them down. No physics."""
