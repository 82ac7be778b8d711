"""How reflectance depends on the sun and the view: RPV retrievals, and the adjustment to nadir."""
