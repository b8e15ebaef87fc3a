"""Estimates from each node's neighbours: they need positions, but no grid."""
