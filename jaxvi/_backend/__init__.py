"""Workarounds for JAX and XLA. Each says which versions need it."""
