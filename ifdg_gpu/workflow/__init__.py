"""A survey from records to shear velocity: its stages, and which of them are out of date."""
