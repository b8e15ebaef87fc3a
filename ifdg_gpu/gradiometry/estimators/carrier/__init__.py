"""Gradiometry about a carrier wave, for any layout of nodes.

The field V of a source is divided by the array's mean wave, exp(-i k r) / sqrt(r). What is left,
the envelope, is so smooth that differences of its logarithm do not wrap even at one node a
wavelength. With the carrier put back in closed form, they give the ratio -lap V / V.
"""
