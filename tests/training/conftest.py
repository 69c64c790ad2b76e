"""With only tests/ on the path, this folder would hide the package of the same name in an editable install."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[2]))
