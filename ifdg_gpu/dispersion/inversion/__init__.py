"""Inverting dispersion curves for shear velocity with depth, column by column."""
