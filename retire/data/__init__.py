"""Users' frames, arrays and formulas, as the checked arrays that a model holds."""
