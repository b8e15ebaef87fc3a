"""Fits to each node's neighbours, whatever the waves: by Bessel functions or Taylor series."""
