"""The lifted method: sum-of-squares programs over the states and the neurons' outputs together."""
