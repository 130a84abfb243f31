"""A released import path of `budgets.pay_for`."""

from lyapunov_qkd.schedulers.budgets import pay_for

__all__ = ["pay_for"]
