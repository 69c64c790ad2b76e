"""The problem: plants, the closed loop, and the question that is asked of it."""
