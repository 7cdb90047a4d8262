"""The report: from results to one HTML page."""
