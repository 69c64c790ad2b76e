"""The tables of benchmarks/mutation/ leave out no trusted file without a reason."""

import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_every_file_of_the_checker_is_in_one_table():
    listed = []
    for table in (tomllib.loads(path.read_text()) for path in (ROOT / "benchmarks" / "mutation").glob("*.toml")):
        listed += [*table["files"], *(path for paths in table.get("left_out", {}).values() for path in paths)]
    trusted = {path.relative_to(ROOT).as_posix() for path in (ROOT / "verify" / "_check").rglob("[!_]*.py")}
    assert sorted(listed) == sorted(trusted)
