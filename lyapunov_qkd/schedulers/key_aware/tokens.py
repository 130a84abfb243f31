"""Forecasts, and the tokens that they allot.

Ghat <- alpha G + (1 - alpha) Ghat, and likewise Ahat_c
Kavail = K + Ghat - R_emg
q_c = rho Kavail w_c Ahat_c / sum_j w_j k_j Ahat_j
TB_c <- min(B_c, TB_c + q_c)
"""

from lyapunov_qkd.jit import inlined

_NEGLIGIBLE = 1e-100  # an idle class's forecast would decay into subnormal numbers, which are slow


@inlined
def ewma(forecast: float, observed: float, alpha: float) -> float:
    updated = alpha * observed + (1 - alpha) * forecast
    return updated if updated > _NEGLIGIBLE else 0.0


@inlined
def available_bits(store_bits: int, supply_forecast: float, reserve_bits: int) -> float:
    """Kavail. It is negative while the store is short of the reserve."""
    return store_bits - reserve_bits + supply_forecast


@inlined
def tokens_per_demand(available: float, rho: float, weighted_demand_bits: float) -> float:
    """q_c / (w_c Ahat_c), the same for every class. No key or no demand gives no tokens."""
    if available <= 0 or weighted_demand_bits <= 0:
        return 0.0
    return rho * available / weighted_demand_bits


@inlined
def refill(tokens: float, rate: float, bucket: float) -> float:
    return min(bucket, tokens + rate)
