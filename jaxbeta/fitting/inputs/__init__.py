"""What users bring, checked and turned into NumPy arrays.

Read ``observations`` first. ``columns`` reads one column, and ``samples`` decides which rows count.
"""
