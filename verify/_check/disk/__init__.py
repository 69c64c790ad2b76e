"""The disk margin: a quadratic storage function, with a sector for each nonlinearity."""
