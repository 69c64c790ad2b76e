"""Teaching a module to imitate an expert, one step a file."""
