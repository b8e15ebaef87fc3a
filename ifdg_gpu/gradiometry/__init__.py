"""From gathers to a phase-velocity cube. Start reading at `pipeline`."""
