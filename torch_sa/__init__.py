"""Semialgebraic layers for PyTorch, and their export to polynomial constraints."""
