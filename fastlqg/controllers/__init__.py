"""Controllers that can be stepped, stored and exported."""
