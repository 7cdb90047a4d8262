"""A study's report: from its tables and figures to one HTML page."""
