"""The posterior step: from prior variances and noise to each entry's pseudo-measurement."""
