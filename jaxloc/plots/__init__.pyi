from .calibration import calibration_fit as calibration_fit
from .regions import region as region
from .saving import save_figure as save_figure
from .sections import depth_profile as depth_profile
from .sections import plane as plane
from .sections import planes as planes
from .solvers import basins as basins
from .solvers import comparison as comparison
