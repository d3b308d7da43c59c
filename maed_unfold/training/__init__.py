"""Training of unfolded receivers with Lightning."""
