"""From a user's PyTorch code to a graph, by running it and recording what it does to each scalar."""
