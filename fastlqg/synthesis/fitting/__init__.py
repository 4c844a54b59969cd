"""Stage 2: from evidence to a fitted plant, with its uncertainty."""
