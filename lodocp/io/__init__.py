"""Reading fields and meshes, and writing results."""
