"""Training without an expert, until `reach` proves a box."""
