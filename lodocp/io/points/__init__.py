"""Tables of wells and sensors, and of the rates or the readings that belong to them.

`rows` reads a table, `roles` says what each column is, `places` reads the points, and `values`
their sets of values, by the names that `names` matches. It may import `io.fields`, for its text,
its splitter and its messages.
"""
