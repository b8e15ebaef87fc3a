"""What the array as a whole shows: each mode's curve and arrival, and the usable band."""
