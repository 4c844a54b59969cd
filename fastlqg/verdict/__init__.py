"""From a fitted plant and a control law to the report on them."""
