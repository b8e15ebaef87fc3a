"""The hot loops, by subject. Each function says what it computes, and runs it in CUDA or Numba."""
