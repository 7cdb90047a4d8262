"""A study's jobs: one module per rule, with a function `run(job)`. Each imports only what it needs."""
