"""The optima of a problem whose map from the control to the observation has finite rank.

`method` finds an optimum from the small matrices of a `ReducedModel`:

- without inequalities, by one division for each singular value;
- for a control that is a few rates, by the quadratic program of `rates`;
- for a distributed control with bounds at its nodes, by `dual_newton`.

`checked` holds the answer to its tolerance, and `optima` makes its fields when they are read.
"""
