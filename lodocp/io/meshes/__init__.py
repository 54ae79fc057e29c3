"""Reading a mesh and its tags from the files of mesh generators.

`reader` is the entry. `mesh_formats` picks the module of a format, each of which lists `elements`,
and that module cleans them into one mesh. It may import `io.fields`, for its messages.
"""
