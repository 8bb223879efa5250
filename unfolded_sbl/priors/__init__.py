"""The prior step: from pseudo-measurements to x, its variance, and new prior variances."""
