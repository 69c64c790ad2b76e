"""Break the checker in many small ways, and see that the tests notice.

    python -m benchmarks.mutation.checker                       every file in checker*.toml
    python -m benchmarks.mutation.checker implicit lifted/      the files whose paths hold these words
    python -m benchmarks.mutation.checker --again earlier.txt   the mutants that an earlier run printed as unexplained
    python -m benchmarks.mutation.checker --every 3             a third of each file's mutants

`trials.py` says what the tables hold. It needs `os.fork`.
"""

import sys

from benchmarks.mutation.trials import main

if __name__ == "__main__":
    sys.exit(main("checker", __doc__))
