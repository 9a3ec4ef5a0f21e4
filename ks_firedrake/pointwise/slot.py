"""Names for the arrays that a compiled loop reads and writes, apart from the model's own fields."""

from .symbols import Expr, symbol

#: An input whose name ends so is read at that end of link i, or is one number for the whole loop.
AT_FIRST, AT_SECOND, UNIFORM = "[first]", "[second]", "[0]"
ENDS = (AT_FIRST, AT_SECOND)
_MARK = "@"


class Slot(str):
    """It is the key of an array in a loop's data, and gives the symbols that stand for its entries."""

    __slots__ = ()

    @classmethod
    def array(cls, name: str) -> "Slot":
        return cls(_MARK + name)

    @classmethod
    def number(cls, name: str) -> "Slot":
        """One for the whole loop."""
        return cls(_MARK + name + UNIFORM)

    @property
    def here(self) -> Expr:
        """The entry of the loop's own volume or link."""
        return symbol(str(self))

    def at(self, end: str) -> Expr:
        """The entry at one end of the loop's link."""
        return symbol(self + end)

    @property
    def variable(self) -> str:
        """What a statement in C calls the array."""
        return self.removeprefix(_MARK)


def is_internal(name: str) -> bool:
    """Whether a symbol is neither a field, a coordinate nor the time."""
    return name.startswith(_MARK)


def array_name(name: str) -> str:
    """An input's name without the end of the link at which it is read."""
    return name.removesuffix(AT_FIRST).removesuffix(AT_SECOND)
