"""P-wave reflectivity beneath a line of ocean-bottom sensors (Carrière and Gerstoft)."""
