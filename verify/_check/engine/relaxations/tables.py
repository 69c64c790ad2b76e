"""The form of a scalar function's tables, from which the engine bounds it anywhere.

The line is cut into bins, each about a node, and the nodes are evenly spaced in each octave of |v| + OFFSET. A coarse
grid bounds the derivatives on wide intervals; its two outermost bins stand for all that lies beyond. A fine grid over
the inner octaves gives the values.
"""

import numpy as np

OFFSET = 2.0**-6
OFFSET_BITS = int(np.float64(OFFSET).view(np.int64))
# A grid has a node for every 2^SHIFT floats, and HALF nodes on each side of zero.
FINE_SHIFT, FINE_HALF = 45, 14 * 128
SHIFT, HALF = 48, 48 * 16
BINS = 2 * HALF + 1
LEVELS = 12

# An expansion: f(node + d) = value + slope d + bend d^2, to within the three inaccuracies times 1, |d| and d^2.
NODE, VALUE, SLOPE, BEND, INACCURACY, SLOPE_INACCURACY, BEND_INACCURACY, REACH = range(8)
EXPANSION = 8
# A table: a header, the coarse expansions, the extremes of the curvature and of the slope over runs of coarse bins, and
# the fine expansions.
LEAST, MOST, IS_MONOTONE = range(3)
EXPANSIONS = 8
CURVATURES = EXPANSIONS + EXPANSION * BINS
SLOPES = CURVATURES + 2 * LEVELS * BINS
FINE_EXPANSIONS = SLOPES + 2 * LEVELS * BINS
# Last come lines that are ready for common intervals: of SIZES octaves of width from 2^NARROWEST up, with ends that are
# multiples of a unit, 2^SPAN_BITS to twice as many units apart, and with a middle within FARTHEST / 2 units of zero.
LINES = FINE_EXPANSIONS + EXPANSION * (2 * FINE_HALF + 1)
LINE = 5
NARROWEST, SIZES, SPAN_BITS, SPANS, FARTHEST = -8, 12, 5, 34, 320
TABLE = LINES + LINE * SIZES * SPANS * FARTHEST
NO_ANCHOR = np.array([0.0] * REACH + [-1.0])

# A sector table: for chords up to 2^power long, the slope and its inaccuracy on the left and then on the right.
LOWEST_POWER, POWERS = -64, 96
