"""From a formula and a frame to a design matrix, and from new data to the same columns."""
