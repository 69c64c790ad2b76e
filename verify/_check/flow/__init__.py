"""The flow method's conditions: a core that the loop returns to, and cells whose tubes end in what is already proved."""
