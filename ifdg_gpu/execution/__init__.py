"""How work is cut into blocks, budgeted and overlapped."""
