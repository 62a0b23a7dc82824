"""The only code that orders the steps of a fit: solve, correct, infer, check and warn."""
