"""One module per rule, each with a function `run(job)`. A job imports only what it needs."""
