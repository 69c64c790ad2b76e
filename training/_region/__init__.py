"""Training that enlarges the region of attraction."""
