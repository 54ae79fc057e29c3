"""The online stage: three solvers behind one `solve`, and what they return."""
