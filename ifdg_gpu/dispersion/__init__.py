"""From phase velocity to depth: dispersion panels, the modes of layered media, and inversion."""
