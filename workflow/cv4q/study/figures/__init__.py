"""A study's figures: functions from its tables of results to Matplotlib figures."""
