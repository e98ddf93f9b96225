from ._compare import compare as compare
from ._legend import legend_above as legend_above
from ._series import series as series
from ._small_splitting import small_splitting as small_splitting
from ._study import Study as Study
from ._style import style as style
from ._style import subplots as subplots
