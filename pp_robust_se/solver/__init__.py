"""The programme, least squares and the sparse algebra under them. Knows nothing of grids."""
