"""The errors that say that a strategy cannot cope with a problem's numbers, though another may."""

import numpy as np

from dcopt_bc.kernel.errors import LimitError

NUMERICAL_FAULTS = LimitError, ArithmeticError, np.linalg.LinAlgError
