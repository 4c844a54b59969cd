"""From data to a fitted plant with its uncertainty. Nothing here sees Q or R."""
