"""NVIDIA GPUs: their array layer, and launching the sources in kernels/."""
