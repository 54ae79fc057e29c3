"""Files: `fields`, `meshes` and `points` are read, `results` written, and spaces `saved`.

`atomic` makes every write whole or absent, and `hdf5` guards that library. It may import
`multiscale` and the folders below that.
"""
