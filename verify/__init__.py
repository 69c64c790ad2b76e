"""Checked stability proofs for a neural controller in closed loop with a plant."""
