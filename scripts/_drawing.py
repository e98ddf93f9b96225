"""The devices of the studies' figures, and the looks that several scripts share."""

from jregen.studies._legend import explain as explain
from jregen.studies._marks import BARS as BARS
from jregen.studies._marks import draw_series as draw_series
from jregen.studies._marks import legend_entry as legend_entry
from jregen.studies._marks import unjoined as unjoined
from jregen.studies._offsets import side_by_side as side_by_side
from jregen.studies._scales import categories as categories
from jregen.studies._scales import log_if_wide as log_if_wide
from jregen.studies._scales import log_x as log_x
from jregen.studies._scales import log_y as log_y
from jregen.studies._scales import names_x as names_x
from jregen.studies._scales import ticks_at as ticks_at
from jregen.studies._series import GUIDE as GUIDE
from jregen.studies._series import OPEN as OPEN
from jregen.studies._series import SECOND_GUIDE as SECOND_GUIDE
from jregen.studies._series import Look as Look
from jregen.studies._series import method_at as method_at
from jregen.studies._series import other as other
from jregen.studies._series import variant as variant
from jregen.studies._style import panels as panels

TWO_ERRORS = BARS.replace("one standard error", "two standard errors")
PUBLISHED_LOOK: Look = {"color": "0.2", "marker": "x", "linestyle": "none", "zorder": 3}
# Schemes of regeneration, in figures that have no estimator of σ².
SCHEME_LOOKS = {"classical": other(1), "accelerated": other(2)}
RELATIVE_ERROR = r"RMSE / $\sigma^2$"
