from tiltcore._types import Floats

def factor_cumulants(
    rule_weights: Floats,
    log_ratios: Floats,
    terms: Floats,
    coordinates: Floats,
    multipliers: Floats,
    value: Floats,
    mean: Floats,
    variance: Floats,
    weights: Floats,
) -> None: ...
def place_exact_nodes(
    standard_nodes: Floats,
    factor: Floats,
    coordinates: Floats,
    multipliers: Floats,
    shocks: Floats,
    log_ratios: Floats,
    terms: Floats,
) -> None: ...
