from .meshes.gmsh import read_gmsh
from .meshes.round import *
from .meshes.structured import box_mesh
from .model import catalogue as models
from .model.equations import *
from .model.mobility import *
from .model.potential import *
from .schemes.fluxes import *
from .schemes.dg import *
from .schemes.vertex import *
from .simulation.simulation import *
