"""The answers of the state equation to each well or sensor, their gains and their errors."""
