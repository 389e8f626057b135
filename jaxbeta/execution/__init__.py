"""Where and how a search runs: padding, lanes, threads, devices and the float64 scope."""
