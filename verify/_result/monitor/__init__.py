"""A result's Lyapunov function and region as torch modules, for use without this package's checker."""
