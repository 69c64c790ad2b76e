"""What each operation of ATen does to arrays of scalar expressions.

A rule takes the store of expressions and then the operation's own arguments, with each tensor as an object array.
It returns the entries of the operation's first result.
"""

from torch_sa._trace.rules import arithmetic, functions, layers, matrices, switches
from torch_sa._trace.rules.arithmetic import SOFTPLUS_THRESHOLD
from torch_sa._trace.rules.arrays import Values, activate, each

__all__ = ["RULES", "SECOND_RESULTS", "SOFTPLUS_THRESHOLD", "Values", "activate", "each"]

RULES = arithmetic.RULES | functions.RULES | layers.RULES | matrices.RULES | switches.RULES
SECOND_RESULTS = layers.SECOND_RESULTS | matrices.SECOND_RESULTS | switches.SECOND_RESULTS
