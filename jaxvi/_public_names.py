"""The names under which classes are pickled.

A pickle names a class by its `__module__`. With a public one, the class can move. The pickles of
version 0.1 name the modules in which the classes were then defined, so those must go on resolving:
`tests/test_api_stability.py` loads one of each.
"""

import sys

from jaxvi._modelling import nash_check

_MOVED = {"jaxvi._games": nash_check}


def pickle_under_public_names(*modules: str) -> None:
    """For the classes that these modules export."""
    sys.modules.update(_MOVED)
    for module in modules:
        names = vars(sys.modules[module])
        for name in names["__all__"]:
            if isinstance(names[name], type):
                names[name].__module__ = module
