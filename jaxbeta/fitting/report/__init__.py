"""Summaries, advice and figures, from plain values. Nothing here fits or evaluates a model."""
