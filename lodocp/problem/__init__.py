"""The control problem: its statement and its UFL forms.

`control` is the public class. `statement` samples its arguments, `forms` writes the UFL, and `fine`
assembles all that the solvers need, with the `sites` of control and observation and any `floating`
pieces. It may import `data` and the folders below that.
"""
