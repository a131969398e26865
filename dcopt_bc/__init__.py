"""Exact safety proofs for ODEs and hybrid systems."""

import logging

import lazy_loader

# The stub beside this file lists the API. Each name is imported when it is first used.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

logging.getLogger(__name__).addHandler(logging.NullHandler())
