"""Users' tables, from CSV, JSON or Excel."""
