"""Training of controllers that can be verified."""
