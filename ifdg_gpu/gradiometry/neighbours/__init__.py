"""Operators on scattered nodes: choosing, predicting and averaging neighbours."""
