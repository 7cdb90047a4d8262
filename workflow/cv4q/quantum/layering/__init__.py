"""Which gates form a noisy layer."""
