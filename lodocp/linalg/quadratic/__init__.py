"""Small dense convex programs: least squares with a linear term, within linear inequalities.

`program` states one, and `solver.solve` is the way in. DAQP finds the active inequalities. It works
with the normal equations, which lose half of the digits, so `active_set` then corrects the answer
with the orthogonal factors of a `face`.
"""
