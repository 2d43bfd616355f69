"""The simulation and the application of Seya and Taguri (arXiv:2604.01911).

Both are written on the public interface, as models for studies of your own.
"""

from twostage_jax.studies._actg175 import actg175
from twostage_jax.studies._procova_simulation import procova_simulation

__all__ = ["actg175", "procova_simulation"]
