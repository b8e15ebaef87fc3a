"""Gathers of any format as one dataset: opening, reading in blocks, and saving."""
