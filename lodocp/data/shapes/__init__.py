"""The shapes of actuators and sensors, each of which becomes one column of loads.

`kinds` has the classes that users name, and `columns` reads what they have passed. A region, a wall
and a UFL form get their load in `loads`, and a segment in `screen`.
"""
