"""Reads and writes files: users' tables, noise models and circuits, and cv4q's own NetCDF."""
