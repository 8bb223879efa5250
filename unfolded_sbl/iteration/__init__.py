"""What all layers share: the problem in their units, the loop, when to stop, what to report."""
