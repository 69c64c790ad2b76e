"""Long runs, each started from the root of a clone as `python -m benchmarks.FOLDER.NAME`."""
