"""Training of controllers that can be verified."""

from training._imitation.finishing import pin_output, saturate
from training._imitation.fitting import fit
from training._imitation.recipe import imitate
from training._imitation.sampling import sample
from training._mpc.polytope import Polytope
from training._mpc.tube import TubeMPC
from training._region.recipe import enlarge_region
from training._stabilisation.recipe import stabilise

__all__ = ["Polytope", "TubeMPC", "enlarge_region", "fit", "imitate", "pin_output", "sample", "saturate", "stabilise"]
