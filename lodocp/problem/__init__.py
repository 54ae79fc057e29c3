"""The control problem: its data, its UFL forms and their matrices cell by cell."""
