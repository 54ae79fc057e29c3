"""Saved spaces, which every later release must open.

`space_file` saves and loads, `space_format` has the HDF5 layout and its checksums, and
`stored_meshes` and `compressed_file` the arrays of the meshes and of the compressed space. It may
import `io.meshes`.
"""
