"""A terminal set by small gain. docs/proofs-flow.md#a-terminal-set-by-small-gain has the argument."""
