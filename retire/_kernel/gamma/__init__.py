"""The gamma rules, and what the largest residuals tell."""
