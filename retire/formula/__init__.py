"""From formulas, frames and arrays to a checked `Dataset`, and from new data to a matrix."""
