"""The fine mesh, as the user gives it or as it is cut from a coarse mesh or made from a field."""
