"""Training on Lightning. Only the modules that need Lightning import it."""
