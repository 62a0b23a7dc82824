"""A sample, and what solvers and sandwiches may ask of its rows and columns."""
