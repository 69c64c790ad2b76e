"""The flow method's conditions: each cell's tube keeps the limits until it lies in cells that are already proved."""
