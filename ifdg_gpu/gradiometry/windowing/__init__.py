"""The torus and the fan: traces in, spectra out."""
