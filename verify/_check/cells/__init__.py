"""The checker's part for the split method: bounds on many cells at once, in floating point with proved error.

Only +, -, *, / and comparisons of IEEE doubles are used, in any order of summation. Every other function comes from
ball arithmetic. Arrays hold the cells along their last axis. An undefined value becomes NaN, which fails every test.
"""
