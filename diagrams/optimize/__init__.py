"""Controllers behind the interfaces of optimisers: SciPy's, and the generator standard of control rooms."""

from .gest import adaptive_generator as adaptive_generator
from .minimizer import minimize as minimize
