"""Plants, and the closed loop of a plant and a controller as one graph."""
