"""Break the engine and the split checker in many small ways, and see that the tests notice.

    python -m benchmarks.mutation.engine                       every file in engine*.toml
    python -m benchmarks.mutation.engine tape split/           the files whose paths hold these words
    python -m benchmarks.mutation.engine --again earlier.txt   the mutants that an earlier run printed as unexplained
    python -m benchmarks.mutation.engine --every 3             a third of each file's mutants

`trials.py` says what the tables hold. It needs `os.fork`.
"""

import sys

from benchmarks.mutation.trials import main

if __name__ == "__main__":
    sys.exit(main("engine", __doc__))
