"""The standardised design, however it is stored."""
