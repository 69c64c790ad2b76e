"""What is proved, how fast, and how well the recipes train."""
