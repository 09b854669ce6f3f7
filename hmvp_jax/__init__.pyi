"""The public interface. `__init__.py` loads each name from here on first use."""

from .covariance.factor import FactorCovariance as FactorCovariance
from .covariance.hierarchical import HierarchicalCovariance as HierarchicalCovariance
from .data.model_file import load_shrinkage as load_shrinkage
from .data.model_file import save_shrinkage as save_shrinkage
from .data.returns import read_returns as read_returns
from .data.simulated import simulate_market as simulate_market
from .errors import HmvpError as HmvpError
from .errors import HmvpWarning as HmvpWarning
from .errors import InfeasibleError as InfeasibleError
from .errors import InputError as InputError
from .errors import NotConvergedError as NotConvergedError
from .errors import NotPositiveDefiniteError as NotPositiveDefiniteError
from .estimation.basket import select_basket as select_basket
from .estimation.estimate import estimate_covariance as estimate_covariance
from .estimation.estimate import place_assets as place_assets
from .estimation.fitting import fit_hierarchy as fit_hierarchy
from .estimation.learning import learn_shrinkage as learn_shrinkage
from .estimation.shrinkage import Shrinkage as Shrinkage
from .evaluation.walk_forward import backtest as backtest
from .graphs.family import Family as Family
from .graphs.hierarchy import Hierarchy as Hierarchy
from .portfolio.batch import min_variance_batch as min_variance_batch
from .portfolio.decomposition import decompose_variance as decompose_variance
from .portfolio.frontier import efficient_frontier as efficient_frontier
from .portfolio.linear import LinearConstraints as LinearConstraints
from .portfolio.linear import group_limits as group_limits
from .portfolio.optimise import mean_variance as mean_variance
from .portfolio.optimise import min_variance as min_variance
from .portfolio.result import Portfolio as Portfolio
from .portfolio.result import Status as Status
from .portfolio.sensitivities import sensitivity as sensitivity
from .portfolio.sensitivities import stress_test as stress_test
from .portfolio.sensitivities import weight_response as weight_response

__version__: str
