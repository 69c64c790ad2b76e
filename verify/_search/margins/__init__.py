"""The search for a loop's margins."""
