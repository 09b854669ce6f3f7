"""The public interface. `__init__.py` loads each name from here on first use."""

from .data.model_file import load_shrinkage as load_shrinkage
from .data.model_file import save_shrinkage as save_shrinkage
from .data.returns import read_returns as read_returns
from .data.simulated import simulate_market as simulate_market
from .door.analyses import decompose_variance as decompose_variance
from .door.analyses import sensitivity as sensitivity
from .door.analyses import stress_test as stress_test
from .door.analyses import weight_response as weight_response
from .door.covariances import FactorCovariance as FactorCovariance
from .door.estimators import estimate_covariance as estimate_covariance
from .door.estimators import place_assets as place_assets
from .door.fits import fit_hierarchy as fit_hierarchy
from .door.fits import select_basket as select_basket
from .door.forecasts import forecast_volatility as forecast_volatility
from .door.linear import LinearConstraints as LinearConstraints
from .door.linear import group_limits as group_limits
from .door.on_graphs import HierarchicalCovariance as HierarchicalCovariance
from .door.on_graphs import Hierarchy as Hierarchy
from .door.on_graphs import SparseCovariance as SparseCovariance
from .door.optimisers import efficient_frontier as efficient_frontier
from .door.optimisers import max_sharpe as max_sharpe
from .door.optimisers import mean_variance as mean_variance
from .door.optimisers import min_variance as min_variance
from .door.optimisers import min_variance_batch as min_variance_batch
from .door.pattern import Pattern as Pattern
from .door.results import Portfolio as Portfolio
from .door.training import learn_shrinkage as learn_shrinkage
from .errors import HmvpError as HmvpError
from .errors import HmvpWarning as HmvpWarning
from .errors import InfeasibleError as InfeasibleError
from .errors import InputError as InputError
from .errors import NotConvergedError as NotConvergedError
from .errors import NotPositiveDefiniteError as NotPositiveDefiniteError
from .estimation.shrinkage import Shrinkage as Shrinkage
from .evaluation.walk_forward import backtest as backtest
from .graphs.family import Family as Family
from .portfolio.result import Status as Status

__version__: str
