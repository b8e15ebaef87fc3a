"""The correlations of other programs, which store each pair of stations once."""
