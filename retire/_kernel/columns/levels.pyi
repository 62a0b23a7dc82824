from retire._typing import Codes, Floats, Mask

def add_effects(codes: Codes, effects: Floats, out: Floats) -> None: ...
def add_sums(codes: Codes, values: Floats, out: Floats) -> None: ...
def balanced_product(
    codes: Codes,
    main: int,
    first: int,
    inverse: Floats,
    weights: Floats,
    effects: Floats,
    fitted: Floats,
    sums: Floats,
) -> None: ...
def singletons(codes: Codes, n_levels: int) -> Mask: ...
