"""A check of a chain's weights, and error bars for more than a mean."""

from jregen.diagnostics._ess import MultivariateESS, multivariate_ess
from jregen.diagnostics._functions import function_of_means
from jregen.diagnostics._quantiles import QuantileEstimate, quantile
from jregen.diagnostics._tavc_error import tavc_error
from jregen.diagnostics._verdict import WeightCheck
from jregen.diagnostics._weights import check_stored_weights, check_weights
from jregen.results._function_estimate import FunctionEstimate

__all__ = [
    "FunctionEstimate",
    "MultivariateESS",
    "QuantileEstimate",
    "WeightCheck",
    "check_stored_weights",
    "check_weights",
    "function_of_means",
    "multivariate_ess",
    "quantile",
    "tavc_error",
]
