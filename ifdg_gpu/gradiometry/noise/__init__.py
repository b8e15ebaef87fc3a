"""Gradiometry on continuous records, with no correlation."""
