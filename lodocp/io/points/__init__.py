"""CSV files of wells and sensors, and of the rates or the readings that belong to them.

`rows` splits a table, `places` reads the points, and `values` their sets of values. It may import
`io.fields`, for its text and its messages.
"""
