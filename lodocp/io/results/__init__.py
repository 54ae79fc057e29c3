"""Writing solutions for ParaView and NumPy.

`writer` is the entry, and each other module has one format. It imports no reader.
"""
