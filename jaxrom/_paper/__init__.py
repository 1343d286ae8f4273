"""The experiments of Tyranowski (arXiv:2201.13391), for ``jaxrom reproduce``."""
