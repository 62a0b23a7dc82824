from retire._typing import Floats

N_FIELDS: int

def add_to_bins(edges: Floats, values: Floats, weights: Floats, table: Floats) -> None: ...
