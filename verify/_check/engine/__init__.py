"""The compiled engine: it pushes a zonotope through the loop, with an allowance for every rounding.

It uses only +, -, *, /, square roots and comparisons of IEEE doubles; every other function comes from tables made in
ball arithmetic. docs/engine.md derives each allowance.
"""
