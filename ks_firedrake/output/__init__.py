"""The observers and writers that fill an output folder."""
