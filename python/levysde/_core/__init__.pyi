from ._array_types import *
from ._engine_types import *
from ._filter_types import *
from ._model_types import *
from ._noise_types import *

INSTRUCTION_SET: str
VERSION: str
