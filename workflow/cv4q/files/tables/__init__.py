"""Reads users' tables from CSV, JSON or Excel."""
