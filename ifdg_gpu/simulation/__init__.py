"""Synthetic surveys with a known answer."""
