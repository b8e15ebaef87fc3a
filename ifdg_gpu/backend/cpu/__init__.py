"""The CPU: its array layer, and the Numba twin of each file in kernels/."""
