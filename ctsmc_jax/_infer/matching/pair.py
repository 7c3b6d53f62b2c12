"""The first step of every verb: a model and data are checked, and made to fit each other."""

from ..._data.table import Data
from ..._model.model import Model
from ..readings import check
from .covariates import require_covariates, with_indicators
from .ties import require_instant_stays, settled, without_empty_visits


def matched(model: Model, data: Data, *, compact: bool = False) -> tuple[Model, Data]:
    """The model and the data as the engine takes them. To do it again changes nothing.

    What is traced is not checked, but is matched all the same.

    Args:
        compact: Drop the visits that were kept for a tie and turned out not to be needed. A mesh
            counts them, so this is for work on the host that cuts its own.
    """
    check(model, data)
    model, data = with_indicators(model, data)
    has_ties = data.labels.has_ties
    data = settled(model, data)
    data = without_empty_visits(data) if compact else data
    require_covariates(model, data)
    if has_ties or model.end == "exit":
        require_instant_stays(model, data)
    return model, data
