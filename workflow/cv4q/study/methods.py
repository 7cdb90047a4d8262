"""The methods that a study can apply, in the order in which it shows them."""

PAPER_METHODS = ("basic", "centered", "cv1", "cv2", "cv3", "cv4", "cv5")
OUR_METHODS = ("auto", "lightcone", "surrogate")
METHODS = PAPER_METHODS + OUR_METHODS
# Whose values are quoted. It is fixed beforehand, since the smallest of several error bars is too small.
PREFERRED = ("surrogate", "lightcone", "auto", "cv2", "cv3", "cv4", "cv1", "centered", "basic", "cv5")
CEILING = "ceiling"  # not a method, but summarised like one
DEFAULT_METHODS = (*PAPER_METHODS, "auto", "surrogate")  # unless a circuit is wide
