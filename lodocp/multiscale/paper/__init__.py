"""The space of the paper: coarse hats, corrected in the kernel of the quasi-interpolation Pi_H."""
