from . import baselines as baselines
from . import compression as compression
from . import constraints as constraints
from . import distributed as distributed
from . import partition as partition
from . import parts as parts
from . import penalties as penalties
from . import theory as theory
from . import topologies as topologies
from .agents import Agents as Agents
from .data import AgentData as AgentData
from .errors import DivergenceError as DivergenceError
from .methods.adam import AdamDiffusion as AdamDiffusion
from .methods.base import Method as Method
from .methods.exact import ExactDiffusion as ExactDiffusion
from .methods.penalized import PenalizedDiffusion as PenalizedDiffusion
from .network.network import Network as Network
from .problem import Equality as Equality
from .problem import Inequality as Inequality
from .problem import Problem as Problem
from .tables.model import TableModel as TableModel
from .training.certificates.verdicts import Verdict as Verdict
from .training.evaluation import evaluate as evaluate
from .training.fit import fit as fit
from .training.report import Report as Report

__version__: str
