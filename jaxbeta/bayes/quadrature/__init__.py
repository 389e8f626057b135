"""The posterior of exact values: an integral over the maps of an integral over α and β.

Read ``integral`` first. ``shapes`` has the inner integral and the prior on α and β, and
``map_region`` the coordinates of the outer one. ``batch`` runs it for many rows.
"""
