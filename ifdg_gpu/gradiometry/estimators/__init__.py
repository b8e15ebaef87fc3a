"""The ways from spectra to velocity, behind one protocol."""
