"""The dataset layouts, their validation, units and errors."""
