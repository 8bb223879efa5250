"""Which entries are non-zero: the evidence for a support, and walks from one to the next."""
