"""UFL forms as one small sparse matrix for each block of the mesh.

`by_block` runs FFCx's code on the blocks. `cell_matrices` holds the result, multiplies with it, and
sums it into one matrix. It may import `meshes` and the folders below that.
"""
