"""The Rahman-Pinty-Verstraete (RPV) model of how reflectance depends on sun and view."""
