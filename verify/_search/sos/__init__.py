"""Sum-of-squares programs, lowered to conic data and handed to a solver. Nothing here knows of networks."""
