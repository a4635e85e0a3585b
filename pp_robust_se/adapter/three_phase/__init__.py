"""Unbalanced grids: each phase of a bus is a node, and the rest of the adapter serves as it is."""
