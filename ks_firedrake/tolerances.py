"""The tolerances that many parts share. Each is a fraction of the size of the numbers concerned."""

#: What a sum may be off by, against the sizes of its terms: two units in the last place.
ROUND_OFF = 5e-16
#: Two ways to compute one number agree to this.
SAME = 1e-12
#: So do two results that have passed through a solve, or through the coordinates of a mesh.
NEARLY_SAME = 1e-9
#: Half the width of the ramp that replaces a jump in a step, against the value at which it lies.
RAMP_HALF_WIDTH = 5e-7
#: Stands for 0 where that would give 0/0 or log 0. Its square and that of its inverse still fit a float.
ALMOST_ZERO = 1e-100
#: A sink that is below this where its field is ALMOST_ZERO vanishes with the field, and cannot empty it.
NO_SINK = 1e-50
