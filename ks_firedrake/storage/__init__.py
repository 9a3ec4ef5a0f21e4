"""The files of an output folder: their names and formats. Firedrake is not needed here."""
