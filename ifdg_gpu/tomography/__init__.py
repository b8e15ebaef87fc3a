"""Refining a section of shear velocity by the travel times of Scholte waves."""
