"""From the operations that a float32 proof rounds to C99 that performs them."""
