"""What the Snakefile does before any job starts: read the config, check it, and lay out the jobs."""
