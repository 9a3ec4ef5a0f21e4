"""The arrays that the schemes' loops share."""

from ..expressions import COORDINATES, Slot

# By volume: its size, and 1 if its value is fixed.
VOLUME, FIXED = Slot.array("volume"), Slot.array("fixed")
# The field whose equation it is, and that equation's right-hand side F.
U, RATE = Slot.array("u"), Slot.array("rate")
# μ, and its derivative by u; the drift, and its derivative by a signal.
MU, SLOPE = Slot.array("mu"), Slot.array("slope")
DRIFT, PULL = Slot.array("drift"), Slot.array("pull")
# The density at the middle of a link, as one of its ends extrapolates it.
FACE = Slot.array("face")
# The density before a split step, and 1 if the concave part of its potential is taken from that.
OLD, SPLIT = Slot.array("old"), Slot.number("split")

# 1 if the stage keeps the field non-negative.
BOUNDED = Slot.number("bounded")

# By link: its two ends, its transmissibility, and that times a signal's diffusion.
FIRST, SECOND = Slot.array("first"), Slot.array("second")
TRANSMISSIBILITY, CONDUCTANCE = Slot.array("T"), Slot.array("conductance")
# Its diffusion, and its velocity times its length.
DIFFUSION, FLOW = Slot.array("diffusion"), Slot.array("flow")
# That flow, where it comes from a fluid or depends on no field; and the link's vector, by direction.
KNOWN_FLOW = Slot.array("known flow")
ALONG = [Slot.array(f"along {axis}") for axis in COORDINATES]
# What a link across a periodic seam adds to the drop of the external potential.
TILT = Slot.array("tilt")

# A Jacobian's entries; and the places among them of each volume, and of each link in either direction.
ENTRIES, DIAGONAL = Slot.array("entries"), Slot.array("diagonal")
FORWARD, BACKWARD = Slot.array("forward"), Slot.array("backward")
