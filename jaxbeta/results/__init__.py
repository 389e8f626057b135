"""What the entry points return, with its intervals, text, figures and stored form."""
