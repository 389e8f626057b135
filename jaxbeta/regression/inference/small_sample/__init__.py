"""How intervals and tests allow for a finite sample. Read ``references.py`` first."""
