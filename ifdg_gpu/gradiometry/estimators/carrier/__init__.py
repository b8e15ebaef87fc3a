"""Gradiometry about a carrier wave, for one outgoing mode on any layout."""
