"""The closed loop in torch, for training through it. Nothing here is a proof."""
