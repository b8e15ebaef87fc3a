"""Each node's polarity, gain and clock; dead and noisy nodes."""
