"""Reads the samples and the QPD of `cv4q estimate`, from any of their formats."""
