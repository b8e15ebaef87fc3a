"""Testing the CUDA path with no GPU.

`host` runs CuPy's own wheel with a CPU in the place of the driver. `sanitizer` runs single kernels
under AddressSanitizer.
"""
