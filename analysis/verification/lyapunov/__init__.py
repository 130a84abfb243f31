"""Checking a Lyapunov function in every state, and finding one."""
