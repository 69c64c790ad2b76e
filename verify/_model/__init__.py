"""The closed loop, and what is asked of it."""
