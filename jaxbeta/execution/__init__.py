"""Where and how a search runs: padding, lanes, threads and devices."""
