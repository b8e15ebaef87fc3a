"""The Laplacian by FFT on a grid, as in Davis et al. (2026)."""
