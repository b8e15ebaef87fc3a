"""Reading and writing. No other layer touches data files."""
