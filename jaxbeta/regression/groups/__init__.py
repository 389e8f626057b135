"""Rows that come in groups, each with normal effects on its first predictor, integrated out.

A group's effects are Λz for a standard normal z, and a row adds its design times those. All this
runs on the host alone, since each group takes as many nodes as it needs.
"""
