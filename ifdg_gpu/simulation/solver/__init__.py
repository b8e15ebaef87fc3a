"""Acoustic and elastic waves by staggered finite differences, in two or three dimensions."""
