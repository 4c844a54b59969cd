"""A state learned from inputs and outputs: regress, reduce, refine, and choose the order."""
