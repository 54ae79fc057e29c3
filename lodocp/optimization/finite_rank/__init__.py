"""Problems with a few wells or a few sensors, whose optimum takes only a small dense solve.

`wells` and `sensors` combine the `responses`, and `checked` holds their answer to its tolerance.
"""
