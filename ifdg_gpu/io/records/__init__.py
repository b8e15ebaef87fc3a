"""Continuous records of any format as one dataset."""
