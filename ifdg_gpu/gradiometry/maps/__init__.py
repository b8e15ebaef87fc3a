"""From what the estimators find to the cube, and what is said of it."""
