"""A module in other forms: polynomial constraints, and C."""
