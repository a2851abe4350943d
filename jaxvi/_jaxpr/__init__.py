"""Everything that reads f's jaxpr.

A reader may find a faster route, or a reason to be stricter, and nothing else. It knows a list of
primitives, is tested against JAX on each (`tests/test_jaxpr_readers.py`), and gives up on the rest.
"""
