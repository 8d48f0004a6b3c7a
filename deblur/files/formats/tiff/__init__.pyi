from . import layouts as layouts
from . import ome_writer as ome_writer
from . import reader as reader
from . import writer as writer
