"""The split method: fit a polynomial to simulations, then cut the state space until every cell is settled."""
