"""The checker: the only code that says a loop is certified.

It reads a certificate, rebuilds every constraint from the graph in it, and tests each proof in ball arithmetic.
It imports no solver and no search. docs/theorem.md states what it proves.
"""
