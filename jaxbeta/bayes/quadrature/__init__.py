"""The posterior of exact values: an integral over the maps of an integral over α and β.

Read ``integral`` first. ``shapes`` has the usual inner integral, and ``nested`` one that suits any
posterior. ``map_region`` has the coordinates of the outer one, which ``dominant`` sharpens for a
value with much of the weight. ``batch`` runs it for many rows.
"""
