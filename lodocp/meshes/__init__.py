"""The fine mesh, as the user gives it, as it is cut from a coarse mesh, or as a field makes it.

The layers above see only a `Hierarchy`: the mesh in blocks, with its space and its tags. `given`
and `nested_hierarchy` are the two kinds, and `field_mesh` meshes a field's active cells. It may
import `linalg`.
"""
