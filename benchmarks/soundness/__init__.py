"""Attempts to contradict certificates of random loops, and to break the readers of files."""
