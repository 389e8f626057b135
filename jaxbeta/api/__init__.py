"""One file for each entry point: check, build, search, report."""
