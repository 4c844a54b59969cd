"""From data to a controller and its report."""
