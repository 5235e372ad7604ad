"""The one colour that a system, network, source or blob has in every table, map and figure."""

# Okabe and Ito's colours, then Paul Tol's: both sets are made for colour-blind readers. No set
# keeps this many apart for everyone, so figures also show the index.
PALETTE = (
    *("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442"),
    *("#332288", "#882255", "#999933", "#44aa99", "#aa4499", "#117733", "#ddcc77"),
    *("#ee8866", "#99ddff", "#663333", "#bbcc33", "#ffaabb", "#225555"),
)


def color(index: int) -> str:
    """The colour of the item with this index, counted from 1 as in the label maps."""
    return PALETTE[(index - 1) % len(PALETTE)]
